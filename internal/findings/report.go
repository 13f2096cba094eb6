package findings

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/text"
)

// A Report has the findings of one audit.
type Report struct {
	Out io.Writer
	// Cwd is the directory from which paths are shown.
	Cwd   string
	Rules []Rule
	// Dirs has those that are watched, or none for every file. IsTraced says that there is no mount.
	Dirs     []string
	IsTraced bool

	// The fields below are set after the last Add.

	// Status is the command's own.
	Status      int
	LockedFiles int
	// Incomplete says that findings may have been missed, and Unwatched why.
	Incomplete bool
	Unwatched  []string
	// LeftRunning counts the processes that have outlasted the command.
	LeftRunning int

	mu     sync.Mutex // guards what follows, and keeps the lines of two findings apart
	set    Set
	isUsed map[Rule]bool
}

// Add takes findings, and prints those that are new and not accepted. leftOut counts those for which a
// front end had no room.
func (r *Report) Add(found []Finding, leftOut int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.set.LeftOut += leftOut
	for i := range found {
		f := &found[i]
		r.markRulesLocked(f)
		if isNew := r.set.Add(f); isNew && !f.Accepted {
			fmt.Fprint(r.Out, r.describe(f))
		}
	}
}

func (r *Report) markRulesLocked(f *Finding) {
	if r.isUsed == nil {
		r.isUsed = map[Rule]bool{}
	}
	for _, rule := range r.Rules {
		r.isUsed[rule] = r.isUsed[rule] || rule.matches(f)
	}
}

func (r *Report) describe(f *Finding) string {
	what, why := f.Story()
	lines := slices.Concat([]string{"rlfs audit: " + r.shorten(f.Path) + ": " + what, why}, f.describeStacks(r.shorten))
	lines = append(lines, "To cure: "+f.Cure()+".")
	if f.Aborted {
		lines = append(lines, fmt.Sprintf("rlfs has sent SIGABRT to thread %d, as --abort asks.", f.Thread))
	} else if f.Kind == StrayClose && !r.IsTraced {
		lines = append(lines, "To see the line: repeat with --no-mount.")
	}
	for i := range lines {
		lines[i] = text.Line(lines[i])
	}
	return strings.Join(lines, "\n  ") + "\n"
}

// shorten makes a path relative, if it is below the working directory.
func (r *Report) shorten(name string) string {
	if rest, below := mounts.Below(name, r.Cwd); below && r.Cwd != "" {
		return cmp.Or(strings.TrimPrefix(rest, "/"), name)
	}
	return name
}

func countOf(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// The methods below follow the last Add.

// Fails reports whether there is a finding that is not accepted.
func (r *Report) Fails() bool {
	return slices.ContainsFunc(r.set.Findings, func(f Finding) bool { return !f.Accepted })
}

// inOrder returns the findings in the order of their causes. A close is confirmed only later.
func (r *Report) inOrder() []Finding {
	return slices.SortedStableFunc(slices.Values(r.set.Findings), func(a, b Finding) int { return cmp.Compare(a.At, b.At) })
}

func (r *Report) unusedRules() (written []string) {
	for _, rule := range r.Rules {
		if !r.isUsed[rule] {
			written = append(written, rule.Written)
		}
	}
	return written
}

// describeRun says what was watched, and how the command ended.
func (r *Report) describeRun() (lines []string) {
	watched := "watched " + countOf(r.LockedFiles, "locked file")
	for i, dir := range r.Dirs {
		watched += []string{" in ", ", "}[min(i, 1)] + r.shorten(dir)
	}
	lines = append(lines, fmt.Sprintf("%s. The command ended with status %d.", watched, r.Status))
	if r.LeftRunning > 0 {
		lines = append(lines, fmt.Sprintf("%d of its processes run on, and what they do now is not reported.", r.LeftRunning))
	}
	for _, reason := range r.Unwatched {
		lines = append(lines, "not watched: "+reason+".")
	}
	for _, rule := range r.unusedRules() {
		lines = append(lines, "this rule accepted nothing: "+rule)
	}
	return lines
}

// Summarize describes the run, and prints a line for each finding that is not accepted, with its final count.
func (r *Report) Summarize() {
	var run, list string
	for _, line := range r.describeRun() {
		run += "rlfs audit: " + text.Line(line) + "\n"
	}
	accepted := 0
	for _, f := range r.inOrder() {
		if f.Accepted {
			accepted++
			continue
		}
		by := f.Command
		if site := f.Site(); site.Line > 0 {
			by += fmt.Sprintf(" at %s:%d", r.shorten(site.File), site.Line)
		}
		list += text.Line(fmt.Sprintf("  %s: %s by %s, %s", r.shorten(f.Path), f.Kind, by, countOf(f.Count, "time"))) + "\n"
	}
	title := "rlfs audit: " + countOf(len(r.set.Findings)-accepted, "finding")
	if accepted > 0 {
		title += fmt.Sprintf(", and %d accepted", accepted)
	}
	if r.set.LeftOut > 0 {
		title += fmt.Sprintf("; %d more are left out", r.set.LeftOut)
	}
	fmt.Fprint(r.Out, run, title, "\n", list)
}

// jsonFinding is a promise to users: fields may be added, never changed.
type jsonFinding struct {
	Finding
	PathBytes []byte `json:"path_base64,omitempty"`
	Message   string `json:"message"`
	Cure      string `json:"cure"`
}

// JSON returns {"findings": [...]}. Accepted ones are in a list of their own.
func (r *Report) JSON() []byte {
	all := struct {
		Findings    []jsonFinding `json:"findings"`
		Accepted    []jsonFinding `json:"accepted,omitempty"`
		LeftOut     int           `json:"left_out,omitempty"`
		Incomplete  bool          `json:"incomplete,omitempty"`
		Unwatched   []string      `json:"unwatched,omitempty"`
		UnusedRules []string      `json:"unused_rules,omitempty"`
		LeftRunning int           `json:"left_running,omitempty"`
		Dirs        []string      `json:"dirs,omitempty"`
		Status      int           `json:"status"`
		LockedFiles int           `json:"locked_files"`
	}{
		Findings: []jsonFinding{}, LeftOut: r.set.LeftOut, Incomplete: r.Incomplete, Unwatched: r.Unwatched, UnusedRules: r.unusedRules(),
		LeftRunning: r.LeftRunning, Dirs: r.Dirs, Status: r.Status, LockedFiles: r.LockedFiles,
	}
	for _, f := range r.inOrder() {
		entry := jsonOf(f)
		if f.Accepted {
			all.Accepted = append(all.Accepted, entry)
		} else {
			all.Findings = append(all.Findings, entry)
		}
	}
	return marshal(all)
}

func jsonOf(f Finding) jsonFinding {
	what, why := f.Story()
	entry := jsonFinding{Finding: f, Message: what + " " + why, Cure: f.Cure()}
	if !utf8.ValidString(f.Path) {
		entry.PathBytes = []byte(f.Path)
	}
	return entry
}

func marshal(report any) []byte {
	data, _ := json.MarshalIndent(report, "", "  ") // none of its types can fail
	return []byte(text.JSON(string(data)) + "\n")
}
