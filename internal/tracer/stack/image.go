package stack

import (
	"debug/elf"
	"fmt"
	"reflect"
	"sort"
	"strings"
	"sync"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// An Image is the mappings of a process at one moment. It never changes.
type Image struct {
	PID      int
	Mappings []proc.Mapping
	Files    *Files
}

// At returns the mapping that has an address, or nil.
func (im *Image) At(address uint64) *proc.Mapping {
	at := sort.Search(len(im.Mappings), func(i int) bool { return im.Mappings[i].End > address })
	if at == len(im.Mappings) || im.Mappings[at].Start > address {
		return nil
	}
	return &im.Mappings[at]
}

// A Module is an executable or a library, as one process has loaded it.
type Module struct {
	*File
	// Bias is what has to be added to an address of the file.
	Bias uint64
}

// ModuleOf returns the module of a mapping of code, which may be nil.
func (im *Image) ModuleOf(m *proc.Mapping) (module Module, found bool) {
	if m == nil || !m.Executable || !strings.HasPrefix(m.Path, "/") {
		return module, false
	}
	module.File = im.Files.open(im.PID, m)
	if module.File == nil {
		return module, false
	}
	for _, segment := range module.ELF.Progs {
		if segment.Type == elf.PT_LOAD && segment.Flags&elf.PF_X != 0 && m.Offset < segment.Off+segment.Filesz {
			module.Bias = m.Start - m.Offset + segment.Off - segment.Vaddr
			return module, true
		}
	}
	return module, false
}

// A File is an ELF file.
type File struct {
	Path string
	ELF  *elf.File

	parsed sync.Map // see Parsed
}

// Parsed returns what a function makes of a file. It is called once for each file and type of result.
func Parsed[T any](f *File, parse func(*File) T) T {
	once, _ := f.parsed.LoadOrStore(reflect.TypeFor[T](), sync.OnceValue(func() T { return parse(f) }))
	return once.(func() T)()
}

// maxFiles bounds Files.
const maxFiles = 64

// Files has the ELF files that have lately been read. Its zero value has none.
type Files struct {
	mu    sync.Mutex // guards byKey
	byKey map[fileKey]*File
}

// An open file keeps its inode number from being used again.
type fileKey struct {
	path string
	ino  uint64
}

// open returns nil if the file cannot be read. The collector closes one that has been dropped.
func (fs *Files) open(pid int, m *proc.Mapping) *File {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	key := fileKey{m.Path, m.Ino}
	if f := fs.byKey[key]; f != nil {
		return f
	}
	if fs.byKey == nil || len(fs.byKey) >= maxFiles {
		fs.byKey = map[fileKey]*File{}
	}
	// The process may have another root, may have ended, or may run a file that has been removed.
	for _, name := range []string{fmt.Sprintf("/proc/%d/root%s", pid, m.Path), m.Path, fmt.Sprintf("/proc/%d/exe", pid)} {
		file, err := proc.OpenRegular(name, m.Ino)
		if err != nil {
			continue
		}
		if parsed, err := elf.NewFile(file); err == nil {
			fs.byKey[key] = &File{Path: strings.TrimSuffix(m.Path, proc.DeletedMark), ELF: parsed}
			return fs.byKey[key]
		}
		file.Close()
	}
	return nil
}
