package findings

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"path"
	"slices"
	"strings"
)

// object is one of JSON. The names are those of SARIF 2.1.0, the OASIS standard.
type object = map[string]any

var kindSummaries = map[Kind]string{
	StrayClose:   "A close drops a POSIX lock that is still needed",
	SQLiteCopies: "Two copies of SQLite in one process use one database",
	Forked:       "A WAL connection is used after a fork",
	Removed:      "A database file is removed while it is in use",
	Overwritten:  "A database is truncated while it is in use",
	OpenedTwice:  "An LMDB environment is opened twice",
	Replaced:     "A lock file is replaced, so that its lock has two holders",
}

// SARIF returns the findings for a code review. Accepted ones are marked as suppressed.
func (r *Report) SARIF(version string) []byte {
	var rules []object
	for _, kind := range Kinds {
		rules = append(rules, object{"id": kind, "shortDescription": object{"text": kindSummaries[kind]}})
	}
	results := []object{}
	for _, f := range r.inOrder() {
		results = append(results, r.sarifResult(&f))
	}
	run := object{
		"tool":        object{"driver": object{"name": "rlfs audit", "version": version, "rules": rules}},
		"invocations": []object{{"executionSuccessful": !r.Incomplete}},
		"results":     results,
	}
	return marshal(object{"version": "2.1.0", "runs": []object{run}})
}

func (r *Report) sarifResult(f *Finding) object {
	what, why := f.Story()
	result := object{
		"ruleId":          f.Kind,
		"level":           "error",
		"message":         object{"text": fmt.Sprintf("%s: %s %s To cure: %s.", r.shorten(f.Path), what, why, f.Cure())},
		"occurrenceCount": max(f.Count, 1),
		"locations":       []object{r.sarifLocation(r.reviewedLine(f))},
	}
	if f.Accepted {
		result["suppressions"] = []object{{"kind": "external"}}
	}
	return result
}

// reviewedLine returns the innermost line that is in the working directory, since a review shows no other.
// Without any line, the place is the database.
func (r *Report) reviewedLine(f *Finding) Frame {
	isInCheckout := func(frame Frame) bool {
		name := "/" + r.shorten(r.locate(frame.File))
		isInstalled := strings.Contains(name, "/site-packages/") || strings.Contains(name, "/node_modules/")
		return frame.isOwnLine() && !strings.HasPrefix(name, "//") && !isInstalled
	}
	frames := slices.Concat(f.OpenedStack, f.Stack, f.StartedStack)
	if at := slices.IndexFunc(frames, isInCheckout); at >= 0 {
		return frames[at]
	}
	return cmp.Or(f.Site(), Frame{File: f.Path})
}

func (r *Report) sarifLocation(frame Frame) object {
	address := url.URL{Path: r.shorten(r.locate(frame.File))}
	if strings.HasPrefix(address.Path, "/") {
		address.Scheme = "file"
	}
	place := object{"artifactLocation": object{"uri": address.String()}}
	if frame.Line > 0 {
		place["region"] = object{"startLine": frame.Line}
	}
	return object{"physicalLocation": place}
}

// locate looks in the working directory for a source that a program knows only by a relative path. Java's begins
// at its package, and a trimmed Go program's with its module.
func (r *Report) locate(source string) string {
	for rest, found := source, !path.IsAbs(source); found; _, rest, found = strings.Cut(rest, "/") {
		for _, dir := range []string{".", "src/main/java", "src/test/java", "src"} {
			if _, err := os.Stat(path.Join(r.Cwd, dir, rest)); err == nil {
				return path.Join(dir, rest)
			}
		}
	}
	return source
}
