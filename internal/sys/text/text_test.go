package text

import "testing"

func TestName(t *testing.T) {
	for name, want := range map[string]string{
		"plain näme 日本.db": "plain näme 日本.db",
		"a\nb\tc":          `a\nb\tc`,
		"\x1b[31m\x7f":     `\x1b[31m\x7f`,
		"\xff\xfe":         `\xff\xfe`,
		"\u009b\u202e":     `\u009b\u202e`,
		`a\nb`:             `a\\nb`,
	} {
		if got := Name(name); got != want {
			t.Errorf("Name(%q) = %s, want %s", name, got, want)
		}
	}
}
