package node

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/tracer/stack"
)

const (
	// MaxNote bounds the length of one.
	MaxNote = 64 << 10
	// maxNotedNames and maxNotesOfName bound those that wait for their calls.
	maxNotedNames, maxNotesOfName = 256, 64
)

// Notes has the stacks that one process has sent.
type Notes struct {
	// prefix begins each note. It is empty if the script has not been loaded, and err then says why.
	prefix string
	err    error
	// byName has those that no call has used yet, latest last.
	byName map[string][][]findings.Frame
}

// Add reports whether the path of an open is a note, and keeps it if so.
func (n *Notes) Add(path string) bool {
	text, isNote := strings.CutPrefix(path, n.prefix)
	var note struct {
		Name   string
		Frames []findings.Frame
	}
	if !isNote || n.prefix == "" || json.Unmarshal([]byte(text), &note) != nil {
		return false
	}
	for i := range note.Frames {
		frame := &note.Frames[i]
		frame.IsRuntime = strings.HasPrefix(frame.File, "node:")
		if module, err := url.Parse(frame.File); err == nil && module.Scheme == "file" {
			frame.File = module.Path
		}
	}
	if len(n.byName) >= maxNotedNames {
		clear(n.byName)
	}
	// One call may check its path several times, each time deeper inside Node.
	earlier := slices.DeleteFunc(n.byName[note.Name], func(other []findings.Frame) bool {
		return callSite(other) == callSite(note.Frames) && !slices.Equal(other, note.Frames)
	})
	n.byName[note.Name] = append(earlier[max(len(earlier)-maxNotesOfName+1, 0):], note.Frames)
	return true
}

func callSite(frames []findings.Frame) findings.Frame {
	return (&findings.Finding{Stack: frames}).Site()
}

// Take implements stack.Runtime. It returns the latest note for the call's file.
func (n *Notes) Take(t *stack.Thread) (*stack.Trace, error) {
	notes := n.byName[t.FileName]
	if len(notes) == 0 {
		return nil, cmp.Or(n.err, errors.New("no call of Node's fs has named the file"))
	}
	n.byName[t.FileName] = notes[:len(notes)-1]
	return stack.Of(notes[len(notes)-1], nil), nil
}
