// Package fstab reads fstab(5) as mount(8) does.
package fstab

import (
	"cmp"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// Line is one entry.
type Line struct {
	Number            int
	Source, Dir, Type string
	Options           []string
}

// Path returns the file that mount(8) would read.
func Path() string { return cmp.Or(os.Getenv("LIBMOUNT_FSTAB"), "/etc/fstab") }

// Parse returns the entries. It passes over a line that is none, as mount(8) does.
func Parse(text string) (lines []Line) {
	for i, line := range strings.Split(text, "\n") {
		fields := strings.FieldsFunc(line, func(c rune) bool { return c == ' ' || c == '\t' || c == '\r' })
		if len(fields) < 3 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		entry := Line{Number: i + 1, Source: unescape(fields[0]), Dir: unescape(fields[1]), Type: fields[2]}
		if len(fields) > 3 {
			entry.Options = strings.Split(unescape(fields[3]), ",")
		}
		lines = append(lines, entry)
	}
	return lines
}

var octal = regexp.MustCompile(`\\[0-3][0-7][0-7]`)

// unescape turns \040 into a space, and so on.
func unescape(field string) string {
	return octal.ReplaceAllStringFunc(field, func(escape string) string {
		code, _ := strconv.ParseUint(escape[1:], 8, 8) // the expression admits only bytes
		return string([]byte{byte(code)})
	})
}
