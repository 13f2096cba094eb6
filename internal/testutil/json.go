package testutil

import (
	"encoding/json"
	"strings"
	"testing"
)

// KeepsJSON fails the test unless a T reads every field of a released encoding, and writes it again unchanged.
func KeepsJSON[T any](t *testing.T, released string) {
	t.Helper()
	released = strings.Join(strings.Fields(released), "")
	var value T
	if err := json.Unmarshal([]byte(released), &value); err != nil {
		t.Fatal(err)
	}
	written, err := json.Marshal(value)
	if err != nil || string(written) != released {
		t.Errorf("%T is written as\n%s (%v), and was released as\n%s", value, written, err, released)
	}
}
