package findings

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/rules/ownership"
)

// A Rule accepts the findings of one kind whose paths match a glob.
type Rule struct {
	Kind Kind
	// Glob is absolute, or has no slash and so matches a name.
	Glob string
}

// ParseRule reads KIND:GLOB. A relative glob with a slash begins at cwd.
func ParseRule(written, cwd string) (Rule, error) {
	kind, glob, _ := strings.Cut(written, ":")
	if !slices.Contains(Kinds, Kind(kind)) || glob == "" {
		return Rule{}, fmt.Errorf("cannot accept %q: use KIND:GLOB, where KIND is close, sqlite-copies or replaced", written)
	}
	if strings.Contains(glob, "/") && !path.IsAbs(glob) {
		literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "{", `\{`).Replace(cwd)
		glob = strings.TrimSuffix(literal, "/") + "/" + strings.TrimPrefix(glob, "./")
	}
	_, err := ownership.ParseGlob(glob, "")
	return Rule{Kind(kind), glob}, err
}

// Accepts reports whether any rule accepts a finding.
func Accepts(rules []Rule, f *Finding) bool {
	return slices.ContainsFunc(rules, func(rule Rule) bool {
		glob, err := ownership.ParseGlob(rule.Glob, "")
		return err == nil && rule.Kind == f.Kind && glob.Match(strings.TrimPrefix(f.Path, "/"))
	})
}
