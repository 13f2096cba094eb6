package locks

import (
	"fmt"
	"path"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/rlfs/rlfs/shm"
)

// A mode is an --owner mode, by the scope that it gives a request.
const (
	modeAuto        = shm.ByBoth
	modeDescription = shm.ByFamily
	modeProcess     = shm.ByGroup
)

var modes = map[string]shm.Scope{"auto": modeAuto, "description": modeDescription, "process": modeProcess}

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
	return glob, nil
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
	fallback shm.Scope
	globs    []Glob
	modes    []shm.Scope
}

// ParseRules reads values of the form MODE and MODE:GLOB.
func ParseRules(values []string, dir string) (Rules, error) {
	rules := Rules{fallback: modeAuto}
	for _, value := range values {
		name, pattern, hasGlob := strings.Cut(value, ":")
		mode, known := modes[name]
		if !known {
			return rules, fmt.Errorf("unknown owner mode %q: use auto, description or process", name)
		} else if !hasGlob {
			rules.fallback = mode
			continue
		}
		glob, err := ParseGlob(pattern, dir)
		if err != nil {
			return rules, err
		}
		rules.globs, rules.modes = append(rules.globs, glob), append(rules.modes, mode)
	}
	return rules, nil
}

// modeOf lets the last matching rule win.
func (r *Rules) modeOf(path func() string) shm.Scope {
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

// sqliteShared is the range of SQLite's SHARED lock, which nothing else asks for.
var sqliteShared = shm.Range{Start: 0x40000002, End: 0x40000002 + 509}
