package ownership

import (
	"fmt"
	"path"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// Glob matches paths from the mount's root. Without a slash it matches a
// file's last name, at any depth.
type Glob struct {
	pattern  string
	anchored bool
}

// ParseGlob also takes an absolute pattern under dir, the mount point.
func ParseGlob(pattern, dir string) (Glob, error) {
	glob := Glob{anchored: strings.Contains(pattern, "/")}
	glob.pattern = strings.TrimPrefix(strings.TrimPrefix(strings.TrimPrefix(pattern, dir+"/"), "./"), "/")
	if strings.HasSuffix(pattern, "/") {
		glob.pattern += "**"
	}
	if glob.pattern == "" || !doublestar.ValidatePattern(glob.pattern) {
		return glob, fmt.Errorf("bad pattern %q: use one such as '*.db' or 'spool/**'", pattern)
	}
	if expansions(glob.pattern) > maxExpansions {
		return glob, fmt.Errorf("pattern %q has more than %d alternatives, each of which a lock call would try: use several rules, or '*'", pattern, maxExpansions)
	}
	return glob, nil
}

const maxExpansions = 256

// expansions returns how many patterns a valid one's braces stand for, or any number above maxExpansions.
func expansions(pattern string) int {
	// A level is one pair of braces. done counts its finished alternatives, and current those of the one being read.
	type level struct{ done, current int }
	levels := []level{{0, 1}}
	inClass := false
	for i := 0; i < len(pattern); i++ {
		top := &levels[len(levels)-1]
		switch c := pattern[i]; {
		case c == '\\':
			i++
		case inClass || c == '[':
			inClass = c != ']'
		case c == '{':
			levels = append(levels, level{0, 1})
		case c == ',' && len(levels) > 1:
			*top = level{top.done + top.current, 1}
		case c == '}' && len(levels) > 1:
			levels = levels[:len(levels)-1]
			outer := &levels[len(levels)-1]
			outer.current = min(outer.current*(top.done+top.current), maxExpansions+1)
		}
	}
	return levels[0].current
}

// Match reports whether the glob covers a path.
func (g Glob) Match(name string) bool {
	if !g.anchored {
		name = path.Base(name)
	}
	return doublestar.MatchUnvalidated(g.pattern, name)
}

// Rules give each file its mode.
type Rules struct {
	fallback Mode
	globs    []Glob
	modes    []Mode
}

var modes = map[string]Mode{"auto": Auto, "description": Description, "process": Process}

// ParseRules reads values of the form MODE and MODE:GLOB.
func ParseRules(values []string, dir string) (Rules, error) {
	rules := Rules{fallback: Auto}
	for _, value := range values {
		name, pattern, hasGlob := strings.Cut(value, ":")
		mode, known := modes[strings.ToLower(name)]
		if !known {
			return rules, fmt.Errorf("unknown owner mode %q: use auto, description or process", name)
		}
		if !hasGlob {
			rules.fallback = mode
			continue
		}
		glob, err := ParseGlob(pattern, dir)
		if err != nil {
			return rules, err
		}
		rules.globs = append(rules.globs, glob)
		rules.modes = append(rules.modes, mode)
	}
	return rules, nil
}

// modeOf lets the last matching rule win.
func (r *Rules) modeOf(path func() string) Mode {
	if len(r.globs) > 0 {
		name := path()
		for i := len(r.globs) - 1; i >= 0; i-- {
			if r.globs[i].Match(name) {
				return r.modes[i]
			}
		}
	}
	return r.fallback
}
