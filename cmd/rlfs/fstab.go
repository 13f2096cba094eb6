package main

// This file reads fstab(5) as mount(8) does.

import (
	"cmp"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// fstabLine is one entry.
type fstabLine struct {
	Number            int
	Source, Dir, Type string
	Options           []string
}

// fstabPath returns the file that mount(8) would read.
func fstabPath() string { return cmp.Or(os.Getenv("LIBMOUNT_FSTAB"), "/etc/fstab") }

// parseFstab returns the entries. It passes over a line that is none, as mount(8) does.
func parseFstab(text string) (lines []fstabLine) {
	for i, line := range strings.Split(text, "\n") {
		fields := strings.FieldsFunc(line, func(c rune) bool { return c == ' ' || c == '\t' || c == '\r' })
		if len(fields) < 3 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		entry := fstabLine{Number: i + 1, Source: unescapeOctal(fields[0]), Dir: unescapeOctal(fields[1]), Type: fields[2]}
		if len(fields) > 3 {
			entry.Options = strings.Split(unescapeOctal(fields[3]), ",")
		}
		lines = append(lines, entry)
	}
	return lines
}

var octal = regexp.MustCompile(`\\[0-3][0-7][0-7]`)

// unescapeOctal turns \040 into a space, and so on.
func unescapeOctal(field string) string {
	return octal.ReplaceAllStringFunc(field, func(escape string) string {
		code, _ := strconv.ParseUint(escape[1:], 8, 8) // the expression admits only bytes
		return string([]byte{byte(code)})
	})
}
