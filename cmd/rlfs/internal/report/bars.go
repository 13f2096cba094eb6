package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mattn/go-runewidth"

	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/shm"
)

// An axis gives each stretch between two boundaries the same width. To scale,
// SQLite's one-byte locks at the first gigabyte would be invisible.
type axis struct {
	bounds []uint64 // each start, and each end plus one
	width  int
}

func axisOf(entries []entry, width int) axis {
	bounds := []uint64{0}
	for i := range entries {
		bounds = append(bounds, uint64(entries[i].Start), uint64(entries[i].End)+1)
	}
	slices.Sort(bounds)
	return axis{slices.Compact(bounds), width}
}

func (a axis) column(offset uint64) int {
	i, _ := slices.BinarySearch(a.bounds, offset)
	return i * a.width / (len(a.bounds) - 1)
}

// labels puts each boundary's offset at its column, where there is room.
func (a axis) labels(screen Screen) string {
	last := a.bounds[len(a.bounds)-1]
	end := choose(last > shm.Infinity, "end", strconv.FormatUint(last, 10))
	var line string
	for _, offset := range a.bounds[:len(a.bounds)-1] {
		label := strconv.FormatUint(offset, 10)
		at := a.column(offset)
		if (at > len(line) || at == 0 && line == "") && at+len(label) < a.width-len(end) {
			line += strings.Repeat(" ", at-len(line)) + label
		}
	}
	return screen.head(line+strings.Repeat(" ", max(a.width-len(line)-len(end), 0))+end, a.width)
}

type glyphs struct{ write, read, waiting, free string }

func (s Screen) glyphs() glyphs {
	if s.utf8 {
		return glyphs{"█", "▒", "?", "·"}
	}
	return glyphs{"#", "=", "?", "."}
}

func (a axis) bar(screen Screen, entries []*entry) string {
	cells := make([]*entry, a.width)
	for _, e := range entries {
		from := min(a.column(uint64(e.Start)), a.width-1)
		for c := from; c < max(a.column(uint64(e.End)+1), from+1); c++ {
			if cells[c] == nil || e.Type == shm.Write {
				cells[c] = e
			}
		}
	}
	var b strings.Builder
	g := screen.glyphs()
	for to := 0; to < len(cells); {
		from := to
		e := cells[from]
		for to < len(cells) && cells[to] == e {
			to++
		}
		glyph := g.free
		color := dim
		if e != nil {
			glyph = choose(e.Waiting, g.waiting, choose(e.Type == shm.Write, g.write, g.read))
			color = e.color()
		}
		b.WriteString(screen.paint(color, strings.Repeat(glyph, to-from)))
	}
	return b.String()
}

// rows groups held locks by owner. Each waiter has a row of its own.
func (f *file) rows() (rows [][]*entry) {
	at := map[int]int{}
	for i := range f.entries {
		e := &f.entries[i]
		if row, seen := at[e.Owner]; seen && !e.Waiting {
			rows[row] = append(rows[row], e)
			continue
		}
		at[e.Owner] = len(rows)
		rows = append(rows, []*entry{e})
	}
	return rows
}

func labelOf(e *entry) string {
	return fmt.Sprintf("%d %s%s", e.PID, text.Name(e.Command), choose(e.Flock, " (flock)", ""))
}

// Map draws each file's ranges as bars.
func (s *Survey) Map(screen Screen) string {
	if len(s.files) == 0 {
		return none
	}
	room := cmp.Or(screen.Width, 80)
	labelWidth := 0
	for _, f := range s.files {
		for i := range f.entries {
			labelWidth = max(labelWidth, runewidth.StringWidth(labelOf(&f.entries[i])))
		}
	}
	if screen.Width > 0 {
		labelWidth = min(labelWidth, room/3)
	}
	var b strings.Builder
	for _, f := range s.files {
		title := f.title()
		if screen.Width > 0 {
			title = screen.tail(title, screen.Width)
		}
		b.WriteString(screen.paint(bold, title) + "\n")
		if len(f.entries) > 0 {
			b.WriteString(f.bars(screen, room, labelWidth))
		}
		for i := range f.refusals {
			r := &f.refusals[i]
			line := fmt.Sprintf("%s%s, to %s %s: %s", gap, labelOf(&r.entry), r.Type, r.span(), r.remark())
			b.WriteString(screen.paint(yellow, screen.Clip(line)) + "\n")
		}
		b.WriteString("\n")
	}
	g := screen.glyphs()
	return b.String() + screen.paint(dim, screen.Clip(fmt.Sprintf("%s write  %s read  %s waiting  (not to scale)", g.write, g.read, g.waiting))) + "\n"
}

// bars draws a file's axis, and under it a bar for each row.
func (f *file) bars(screen Screen, room, labelWidth int) string {
	indent := strings.Repeat(" ", labelWidth+2*len(gap))
	a := axisOf(f.entries, max(min(room-len(indent), 120), 1))
	var b strings.Builder
	b.WriteString(indent + screen.paint(dim, a.labels(screen)) + "\n")
	for _, row := range f.rows() {
		e := row[0]
		b.WriteString(gap + runewidth.FillRight(screen.head(labelOf(e), labelWidth), labelWidth) + gap + a.bar(screen, row) + "\n")
		if remark := remarkOnRow(row); remark != "" {
			b.WriteString(screen.paint(choose(e.Waiting, yellow, ""), screen.Clip(indent+remark)) + "\n")
		}
	}
	return b.String()
}

func remarkOnRow(row []*entry) string {
	first := row[0]
	if first.Waiting {
		return strings.TrimSuffix(fmt.Sprintf("to %s %s: %s", first.Type, first.span(), first.remark()), ": ")
	}
	var remarks []string
	for _, e := range row {
		remarks = append(remarks, e.sqlite)
	}
	remarks = append(remarks, first.remark())
	return strings.Join(slices.DeleteFunc(remarks, func(remark string) bool { return remark == "" }), "; ")
}
