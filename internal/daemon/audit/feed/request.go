// Package feed carries a mount's findings from its server to 'rlfs audit'.
//
// A client connects to the server's abstract socket, sends a [Request], and gets an empty list. From
// then on it gets the findings of its own descendants, and of no other process. When it shuts down its
// side, it gets those that are left, and the server hangs up. Programs of two releases may talk, so
// the messages only ever gain fields. They are in gob, since JSON would mend a path that is not UTF-8.
//
// Invariants: a request to the mount never waits for a client, and a client that does not read costs
// bounded memory. Hub.mu is the only mutex, and nothing is called under it.
package feed

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/daemon/audit"
	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
)

func socketPrefix(dev uint64) string { return fmt.Sprintf("@rlfs-audit/%d/", dev) }

// A Request says how a client wants its descendants watched.
type Request struct {
	// Abort asks for SIGABRT to a thread whose close would drop a lock.
	Abort  bool
	Accept []Rule
}

// A Rule accepts the findings of one kind whose paths match a glob.
type Rule struct {
	Kind audit.Kind
	// Glob is absolute, or has no slash and so matches a name.
	Glob string
}

// ParseRule reads KIND:GLOB. A relative glob with a slash begins at cwd.
func ParseRule(written, cwd string) (Rule, error) {
	kind, glob, _ := strings.Cut(written, ":")
	if !slices.Contains(audit.Kinds, audit.Kind(kind)) || glob == "" {
		return Rule{}, fmt.Errorf("cannot accept %q: use KIND:GLOB, where KIND is close, sqlite-copies or replaced", written)
	}
	if strings.Contains(glob, "/") && !path.IsAbs(glob) {
		literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "{", `\{`).Replace(cwd)
		glob = strings.TrimSuffix(literal, "/") + "/" + strings.TrimPrefix(glob, "./")
	}
	_, err := ownership.ParseGlob(glob, "")
	return Rule{audit.Kind(kind), glob}, err
}

func (r *Request) accepts(f *audit.Finding) bool {
	return slices.ContainsFunc(r.Accept, func(rule Rule) bool {
		glob, err := ownership.ParseGlob(rule.Glob, "")
		return err == nil && rule.Kind == f.Kind && glob.Match(strings.TrimPrefix(f.Path, "/"))
	})
}

// A batch has the findings since the last one.
type batch struct {
	Findings []audit.Finding
	LeftOut  int
	// Final says that it is the answer to the client's shutdown.
	Final bool
}
