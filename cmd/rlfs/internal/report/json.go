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
	SQLite     string    `json:"sqlite,omitempty"`
}

// jsonRefusal is in a list of its own, since programs take each of "locks" for a holder or a waiter.
type jsonRefusal struct {
	jsonLock
	Count     int      `json:"count"`
	Polled    float64  `json:"polled_seconds"`
	RefusedBy *process `json:"refused_by,omitempty"`
	Granted   bool     `json:"granted"`
}

func choose(first bool, a, b string) string {
	if first {
		return a
	}
	return b
}

func (e *entry) state() string { return choose(e.Waiting, "waiting", "held") }

func milliseconds(seconds float64) float64 { return math.Round(seconds*1000) / 1000 }

func (f *file) jsonOf(e *entry) jsonLock {
	l := jsonLock{
		Path: f.path, Deleted: f.deleted, State: e.state(), Type: e.Type.String(), Kind: choose(e.Flock, "flock", "range"),
		Start: e.Start, Length: e.Len(), PID: e.PID, Command: e.Command, UID: e.UID, User: e.user,
		Age: milliseconds(e.age), Via: choose(e.Mount != 0, "mount", "library"), Owner: e.Owner,
		WaitsFor: e.waitsFor, Exited: e.Exited, StillOpens: e.openBy, Cure: e.cure, SQLite: e.sqlite,
	}
	if outside(&e.Lock) {
		l.Via = "kernel"
		l.Age = 0
	}
	if !utf8.ValidString(f.path) {
		l.PathBytes = []byte(f.path)
	}
	return l
}

// WriteJSON writes {"locks": [...]}, with "refusals" beside that if there are any.
func (s *Survey) WriteJSON(w io.Writer) error {
	all := struct {
		Locks    []jsonLock    `json:"locks"`
		Refusals []jsonRefusal `json:"refusals,omitempty"`
	}{Locks: []jsonLock{}}
	for _, f := range s.files {
		for i := range f.entries {
			all.Locks = append(all.Locks, f.jsonOf(&f.entries[i]))
		}
		for i := range f.refusals {
			r := &f.refusals[i]
			asked := f.jsonOf(&r.entry)
			asked.State = "refused"
			asked.Via = "mount"
			all.Refusals = append(all.Refusals, jsonRefusal{asked, r.count, milliseconds(r.polled), r.by, r.granted})
		}
	}
	var plain bytes.Buffer
	encoder := json.NewEncoder(&plain)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(all); err != nil {
		return err
	}
	_, err := io.WriteString(w, text.JSON(plain.String()))
	return err
}
