package native

import (
	"cmp"
	"debug/dwarf"
	"debug/elf"
	"fmt"
	"path"
	"regexp"
	"slices"
	"sort"

	"github.com/ianlancetaylor/demangle"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/tracer/stack"
)

var (
	// runtimeModule matches the libraries of the C, C++ and Rust runtimes, and interpreters.
	runtimeModule = regexp.MustCompile(`^(libc|libm|libpthread|libgcc_s|libstdc\+\+|libc\+\+|libstd|ld|libuv|libnode|node|(lib)?python[0-9.]*|libjvm)([-.]|$)`)
	// runtimeSource matches the sources of theirs that are compiled into a program.
	runtimeSource = regexp.MustCompile(`^/usr/include/|/include/c\+\+/|^/rustc/|^library/(core|std|alloc)/|/rustlib/src/`)
)

// describe returns the frames at an address of a file: one, and one more for each call that is inlined there.
func describe(f *stack.File, address uint64) []findings.Frame {
	frames := sourceFrames(stack.Parsed(f, openDWARF), address)
	if len(frames) == 0 {
		frames = []findings.Frame{{File: f.Path}}
	}
	outer := &frames[len(frames)-1]
	outer.Function = cmp.Or(symbolAt(f, address), outer.Function)
	for i := range frames {
		frame := &frames[i]
		frame.Function = demangle.Filter(frame.Function, demangle.NoParams, demangle.NoClones, demangle.MaxLength(10))
		frame.IsRuntime = runtimeModule.MatchString(path.Base(f.Path)) || runtimeSource.MatchString(frame.File) || frame.Function == "_start"
	}
	return frames
}

func symbolAt(f *stack.File, address uint64) string {
	symbols := stack.Parsed(f, readSymbols)
	after := sort.Search(len(symbols), func(i int) bool { return symbols[i].Value > address })
	if after == 0 || address >= symbols[after-1].Value+symbols[after-1].Size {
		return ""
	}
	return symbols[after-1].Name
}

// readSymbols returns the functions, by address. A stripped file lacks one table, and a static one the other.
func readSymbols(f *stack.File) []elf.Symbol {
	all, _ := f.ELF.Symbols()
	dynamic, _ := f.ELF.DynamicSymbols()
	all = slices.DeleteFunc(append(all, dynamic...), func(s elf.Symbol) bool { return elf.ST_TYPE(s.Info) != elf.STT_FUNC || s.Size == 0 })
	slices.SortStableFunc(all, func(a, b elf.Symbol) int { return cmp.Compare(a.Value, b.Value) })
	return all
}

// openDWARF returns nil if a file has no debug information, in itself or in a package of its own. A runtime's
// is large and is never shown.
func openDWARF(f *stack.File) *dwarf.Data {
	if runtimeModule.MatchString(path.Base(f.Path)) {
		return nil
	}
	if data, err := f.ELF.DWARF(); err == nil {
		return data
	}
	// The build id follows a header of 16 bytes.
	section := f.ELF.Section(".note.gnu.build-id")
	if section == nil {
		return nil
	}
	note, _ := section.Data()
	if len(note) < 18 {
		return nil
	}
	separate, err := elf.Open(fmt.Sprintf("/usr/lib/debug/.build-id/%x/%x.debug", note[16:17], note[17:]))
	if err != nil {
		return nil
	}
	defer func() { _ = separate.Close() }()
	data, _ := separate.DWARF()
	return data
}

// sourceFrames returns none if the data, which may be nil, has no line for an address.
func sourceFrames(data *dwarf.Data, address uint64) (frames []findings.Frame) {
	if data == nil {
		return nil
	}
	reader := data.Reader()
	unit, err := reader.SeekPC(address)
	if err != nil {
		return nil
	}
	lines, _ := data.LineReader(unit)
	line, found := lineAt(lines, address)
	if !found {
		return nil
	}
	dir, _ := unit.Val(dwarf.AttrCompDir).(string)
	place := findings.Frame{File: inDirectory(dir, line.File.Name), Line: line.Line}
	for _, function := range slices.Backward(functionsAt(data, reader, address)) {
		place.Function = nameOf(data, function)
		frames = append(frames, place)
		file, _ := function.Val(dwarf.AttrCallFile).(int64)
		number, isInlined := function.Val(dwarf.AttrCallLine).(int64)
		if files := lines.Files(); isInlined && file < int64(len(files)) && files[file] != nil {
			place = findings.Frame{File: inDirectory(dir, files[file].Name), Line: int(number)}
		}
	}
	if len(frames) == 0 {
		return []findings.Frame{place}
	}
	return frames
}

// lineAt reads the whole table, since LineReader.SeekPC takes its sequences to be in order.
func lineAt(lines *dwarf.LineReader, address uint64) (line dwarf.LineEntry, found bool) {
	var next dwarf.LineEntry
	for lines != nil && lines.Next(&next) == nil {
		if line.File != nil && !line.EndSequence && line.Address <= address && address < next.Address {
			return line, true
		}
		line = next
	}
	return line, false
}

func inDirectory(dir, name string) string {
	if path.IsAbs(name) {
		return path.Clean(name)
	}
	return path.Join(dir, name)
}

// functionsAt returns the function of a unit that has an address, and then those inlined there. reader is at the unit's first child.
func functionsAt(data *dwarf.Data, reader *dwarf.Reader, address uint64) (functions []*dwarf.Entry) {
	for {
		entry, err := reader.Next()
		if err != nil || entry == nil || entry.Tag == dwarf.TagCompileUnit {
			return functions
		}
		if entry.Tag != dwarf.TagSubprogram && entry.Tag != dwarf.TagInlinedSubroutine {
			continue
		}
		ranges, _ := data.Ranges(entry)
		if slices.ContainsFunc(ranges, func(r [2]uint64) bool { return r[0] <= address && address < r[1] }) {
			functions = append(functions, entry)
		}
	}
}

// nameOf follows an entry to its declaration, which has the name.
func nameOf(data *dwarf.Data, entry *dwarf.Entry) string {
	const maxSteps = 4
	for range maxSteps {
		if name, found := cmp.Or(entry.Val(dwarf.AttrLinkageName), entry.Val(dwarf.AttrName)).(string); found {
			return name
		}
		offset, found := cmp.Or(entry.Val(dwarf.AttrAbstractOrigin), entry.Val(dwarf.AttrSpecification)).(dwarf.Offset)
		if !found {
			break
		}
		reader := data.Reader()
		reader.Seek(offset)
		if entry, _ = reader.Next(); entry == nil {
			break
		}
	}
	return ""
}
