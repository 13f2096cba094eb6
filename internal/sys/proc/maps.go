package proc

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
)

// A Mapping is a line of /proc/PID/maps.
type Mapping struct {
	Start, End, Offset uint64
	Executable, Shared bool
	Ino                uint64
	// Path is empty for anonymous memory. It may end in [DeletedMark].
	Path string
}

// DeletedMark follows the path of a file that has lost that name.
const DeletedMark = " (deleted)"

// Mappings returns those of a process, by address, or none if they cannot be read.
func Mappings(pid int) (all []Mapping) {
	for line := range strings.Lines(string(Read(pid, "maps"))) {
		words := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 6)
		if len(words) < 6 || len(words[1]) < 4 {
			continue
		}
		m := Mapping{Executable: words[1][2] == 'x', Shared: words[1][3] == 's', Path: strings.TrimLeft(words[5], " ")}
		start, end, _ := strings.Cut(words[0], "-")
		m.Start, _ = strconv.ParseUint(start, 16, 64)
		m.End, _ = strconv.ParseUint(end, 16, 64)
		m.Offset, _ = strconv.ParseUint(words[2], 16, 64)
		m.Ino, _ = strconv.ParseUint(words[4], 10, 64)
		all = append(all, m)
	}
	return all
}

// HasTouched reports whether any page of the mapping at an address is in a process's page tables. A fork
// copies none of a shared file mapping (vma_needs_copy in mm/memory.c). In doubt the answer is yes.
func HasTouched(pid int, start uint64) bool {
	_, entry, found := bytes.Cut(Read(pid, "smaps"), fmt.Appendf(nil, "\n%08x-", start))
	return !found || Field(entry, "Rss") != "0 kB"
}
