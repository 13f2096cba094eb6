package findings

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/rlfs/rlfs/internal/rules/ownership"
)

// A Rule accepts the findings of one kind that match a glob.
type Rule struct {
	Kind Kind
	// Glob is absolute, or has no slash and so matches a name. For ByFunction it matches a function.
	Glob string
	By   Subject
	// Written is the rule as the user gave it.
	Written string
}

// Subject is what a rule's glob is matched with.
type Subject string

// The subjects. The last two are of a finding's guilty line.
const (
	ByPath     Subject = ""
	BySource   Subject = "source"
	ByFunction Subject = "function"
)

// ParseRule reads KIND:GLOB, KIND@source:GLOB or KIND@function:GLOB. A relative glob with a slash begins at cwd.
func ParseRule(written, cwd string) (Rule, error) {
	head, glob, _ := strings.Cut(written, ":")
	kind, by, hasSubject := strings.Cut(head, "@")
	rule := Rule{Kind: Kind(kind), Glob: glob, By: Subject(by), Written: written}
	switch {
	case !slices.Contains(Kinds, rule.Kind) || glob == "":
		return rule, fmt.Errorf("cannot accept %q: use KIND:GLOB, where KIND is one of %s", written, strings.Trim(fmt.Sprint(Kinds), "[]"))
	case hasSubject && rule.By != BySource && rule.By != ByFunction:
		return rule, fmt.Errorf("cannot accept %q: use KIND@source:GLOB or KIND@function:GLOB", written)
	case rule.By == ByFunction:
		return rule, nil
	}
	if strings.Contains(glob, "/") && !path.IsAbs(glob) {
		literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "{", `\{`).Replace(cwd)
		rule.Glob = strings.TrimSuffix(literal, "/") + "/" + strings.TrimPrefix(glob, "./")
	}
	_, err := ownership.ParseGlob(rule.Glob, "")
	return rule, err
}

// comment begins with a # at the start of a line or after a space.
var comment = regexp.MustCompile(`(^|\s)#.*`)

// ParseRules reads a file with a rule on each line. Blank lines, comments and a byte order mark are passed over.
func ParseRules(data []byte, cwd string) (rules []Rule, err error) {
	if bytes.IndexByte(data, 0) >= 0 || !utf8.Valid(data) {
		return nil, errors.New("it is not UTF-8 text: save it as that")
	}
	all := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(data))
	for number, line := range strings.Split(all, "\n") {
		line = strings.TrimSpace(comment.ReplaceAllString(line, ""))
		if line == "" {
			continue
		}
		if head, glob, found := strings.Cut(line, ":"); found {
			line = strings.TrimSpace(head) + ":" + strings.TrimSpace(glob)
		}
		rule, err := ParseRule(line, cwd)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number+1, err)
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

func (r Rule) matches(f *Finding) bool {
	switch {
	case r.Kind != f.Kind:
		return false
	case r.By == BySource:
		return slices.ContainsFunc(f.sites(), func(site Frame) bool { return r.matchesSource(site.File) })
	case r.By == ByFunction:
		return slices.ContainsFunc(f.sites(), func(site Frame) bool { return r.matchesFunction(site.Function) })
	}
	return r.matchesPath(f.Path)
}

func (r Rule) matchesPath(name string) bool {
	glob, err := ownership.ParseGlob(r.Glob, "")
	return err == nil && glob.Match(strings.TrimPrefix(name, "/"))
}

// matchesSource also tries the glob as it was written, since Java and a trimmed Go program have relative paths.
func (r Rule) matchesSource(name string) bool {
	_, written, _ := strings.Cut(r.Written, ":")
	isMatch, _ := doublestar.Match(written, name) // ParseRule has checked it
	return isMatch || r.matchesPath(name)
}

// matchesFunction takes a function with its package or class, or without. Only * is special, since names have brackets.
func (r Rule) matchesFunction(name string) bool {
	pattern := strings.ReplaceAll(regexp.QuoteMeta(r.Glob), `\*`, ".*")
	isMatch, _ := regexp.MatchString(`(^|[.:/])`+pattern+`$`, name) // it fails only for a rule that is not UTF-8
	return isMatch
}

// Accept marks a finding if a rule accepts it, and reports whether one does.
func Accept(rules []Rule, f *Finding) bool {
	f.Rule = slices.IndexFunc(rules, func(rule Rule) bool { return rule.matches(f) })
	f.Accepted = f.Rule >= 0
	return f.Accepted
}
