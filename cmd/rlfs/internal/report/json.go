package report

import (
	"bytes"
	"encoding/json"
	"io"
	"math"
	"unicode/utf8"

	"github.com/rlfs/rlfs/internal/sys/text"
)

// jsonLock is a promise to users: fields may be added, never changed.
type jsonLock struct {
	Path       string    `json:"path"`
	PathBytes  []byte    `json:"path_base64,omitempty"`
	Deleted    bool      `json:"deleted,omitempty"`
	State      string    `json:"state"`
	Type       string    `json:"type"`
	Kind       string    `json:"kind"`
	Start      int64     `json:"start"`
	Length     int64     `json:"length"`
	PID        int       `json:"pid"`
	Command    string    `json:"command"`
	UID        uint32    `json:"uid"`
	User       string    `json:"user"`
	Age        float64   `json:"age_seconds"`
	Via        string    `json:"via"`
	Owner      int       `json:"owner"`
	WaitsFor   []process `json:"waits_for,omitempty"`
	Exited     bool      `json:"exited,omitempty"`
	StillOpens []process `json:"open_by,omitzero"`
	Cure       string    `json:"cure,omitempty"`
}

func choose(first bool, a, b string) string {
	if first {
		return a
	}
	return b
}

func (e *entry) state() string { return choose(e.Waiting, "waiting", "held") }

// WriteJSON writes {"locks": [...]}.
func (s *Survey) WriteJSON(w io.Writer) error {
	locks := []jsonLock{}
	for _, f := range s.files {
		for i := range f.entries {
			e := &f.entries[i]
			l := jsonLock{
				Path: f.path, Deleted: f.deleted, State: e.state(), Type: e.Type.String(), Kind: choose(e.Flock, "flock", "range"),
				Start: e.Start, Length: e.Len(), PID: e.PID, Command: e.Command, UID: e.UID, User: e.user,
				Age: math.Round(e.age*1000) / 1000, Via: choose(e.Mount != 0, "mount", "library"), Owner: e.Owner,
				WaitsFor: e.waitsFor, Exited: e.Exited, StillOpens: e.openBy, Cure: e.cure,
			}
			if outside(&e.Lock) {
				l.Via = "kernel"
				l.Age = 0
			}
			if !utf8.ValidString(f.path) {
				l.PathBytes = []byte(f.path)
			}
			locks = append(locks, l)
		}
	}
	var plain bytes.Buffer
	encoder := json.NewEncoder(&plain)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(map[string][]jsonLock{"locks": locks}); err != nil {
		return err
	}
	_, err := io.WriteString(w, text.JSON(plain.String()))
	return err
}
