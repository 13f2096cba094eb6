// Package text makes names safe to print.
package text

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Name returns a path or command as one line of printable UTF-8. It uses Go's
// escapes and doubles backslashes, so different names stay different.
func Name(s string) string { return Line(strings.ReplaceAll(s, `\`, `\\`)) }

// Line escapes what is not printable in a message, and leaves backslashes alone.
func Line(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case unicode.IsPrint(r):
			b.WriteString(s[:size])
		default:
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
		s = s[size:]
	}
	return b.String()
}

// OwnerRule returns the option that gives one file the ownership that POSIX has, quoted for a shell.
func OwnerRule(name string) string {
	var glob strings.Builder
	for _, c := range []byte(name) {
		if strings.IndexByte(`\*?[]{}`, c) >= 0 {
			glob.WriteByte('\\')
		}
		glob.WriteByte(c)
	}
	return "--owner " + quoteAlways("process:"+glob.String())
}

// Quote returns a path as one word for a shell.
func Quote(name string) string {
	isSpecial := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-+:@,=", r)
	}
	if name != "" && !strings.ContainsFunc(name, isSpecial) {
		return name
	}
	return quoteAlways(name)
}

func quoteAlways(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }

// JSON escapes what JSON allows raw and terminals act on: DEL, the C1 controls and the direction marks.
func JSON(s string) string {
	var b strings.Builder
	for _, r := range s {
		if r == '\n' || unicode.IsPrint(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}
