// Package node learns which line of a Node program has named a file. It loads hook.js into each Node
// process, which sends a note of its stack before a call of fs. The package has no mutex.
package node

import (
	"bytes"
	"cmp"
	"debug/elf"
	_ "embed" // for the script
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/stack"
)

//go:embed hook.js
var script string

// A Hook is the script of one run, in a directory that is made for the first Node process. Its zero value has none.
type Hook struct {
	dir string
	// names has the locked files' that the script would not know by itself.
	names []string
	// isNode is by executable.
	isNode map[proc.Inode]bool
}

const (
	maxNames = 256
	variable = "NODE_OPTIONS="
)

func (h *Hook) path() string { return h.dir + "/hook.js" }

// Want has the script note the calls on files of a name.
func (h *Hook) Want(name string) {
	if len(h.names) < maxNames && !slices.Contains(h.names, name) && !stack.DatabaseName.MatchString(name) {
		h.names = append(h.names, name)
		h.link(len(h.names) - 1)
	}
}

func (h *Hook) link(number int) {
	if h.dir != "" {
		_ = os.Symlink(h.names[number], fmt.Sprint(h.dir, "/", number)) // without it, a finding says that it has no line
	}
}

// create leaves TMPDIR alone, which may be a directory that the program looks at.
func (h *Hook) create() error {
	if h.dir != "" {
		return nil
	}
	dir, err := os.MkdirTemp("/tmp", "rlfs-audit-")
	if err != nil {
		return err
	}
	// The script knows itself by its real path.
	if h.dir, err = filepath.EvalSymlinks(dir); err != nil {
		return err
	}
	text := strings.Replace(script, "DATABASE_NAME", stack.DatabaseName.String(), 1)
	if err := cmp.Or(os.WriteFile(h.path(), []byte(text), 0o644), os.Chmod(h.path(), 0o644), os.Chmod(h.dir, 0o755)); err != nil {
		h.Close()
		return err
	}
	for number := range h.names {
		h.link(number)
	}
	return nil
}

// Close removes the script.
func (h *Hook) Close() {
	if h.dir != "" {
		_ = os.RemoveAll(h.dir) // there is nobody to tell
		h.dir = ""
	}
}

// Inject follows an exec. It returns nil unless the program is Node.
func (h *Hook) Inject(t *stack.Thread) *Notes {
	if !h.runsNode(t.ID) {
		return nil
	}
	notes := &Notes{byName: map[string][][]findings.Frame{}}
	if err := h.addOption(t); err != nil {
		notes.err = fmt.Errorf("rlfs could not load its script into Node: %w", err)
	} else {
		notes.prefix = h.path() + "/"
	}
	return notes
}

// runsNode looks at the executable's symbols too, since another program would show the option to its user.
func (h *Hook) runsNode(pid int) bool {
	link := fmt.Sprintf("/proc/%d/exe", pid)
	name, _ := os.Readlink(link)
	if !strings.HasPrefix(path.Base(name), "node") {
		return false
	}
	inode, _ := proc.InodeAt(link)
	if isNode, found := h.isNode[inode]; found {
		return isNode
	}
	file, err := elf.Open(link)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	var names []byte
	if section := file.Section(".dynstr"); section != nil {
		names, _ = section.Data()
	}
	isNode := bytes.Contains(names, []byte("node_module_register")) || bytes.Contains(names, []byte("libnode.so"))
	h.isNode = map[proc.Inode]bool{inode: isNode}
	return isNode
}

// restricting matches the options under which Node would refuse the script, keep it, or pass the option on unread.
var restricting = regexp.MustCompile(`--(experimental-)?(permission|policy)|--build-snapshot|--experimental-sea-config|\x00--run[\x00=]`)

// addOption adds --require to NODE_OPTIONS, which the script undoes. The kernel has left the count of the arguments
// at the stack pointer, and then the arguments, the environment and the auxiliary vector (create_elf_tables in
// fs/binfmt_elf.c). A changed copy of those goes beneath, so that /proc still shows the true environment.
func (h *Hook) addOption(t *stack.Thread) error {
	if restricting.Match(slices.Concat(proc.Read(t.ID, "cmdline"), proc.Read(t.ID, "environ"))) {
		return errors.New("an option of its command forbids that")
	}
	if err := h.create(); err != nil {
		return err
	}
	if proc.Missing(fmt.Sprintf("/proc/%d/root%s", t.ID, h.path())) {
		return errors.New("it has another /tmp")
	}
	memory, top := t.Memory(), t.Registers.SP()
	next := top
	// readList returns words up to a zero one, which it passes over.
	readList := func(step uint64) (words []uint64) {
		for ; memory.Word(next) != 0; next += 8 * step {
			for i := range step {
				words = append(words, memory.Word(next+8*i))
			}
		}
		next += 8 * step
		return words
	}
	arguments, environment, auxiliary := readList(1), readList(1), readList(2)

	value := variable + "--require=" + h.path()
	at := slices.IndexFunc(environment, func(entry uint64) bool { return string(memory.Read(entry, make([]byte, len(variable)))) == variable })
	if at >= 0 {
		own := memory.String(environment[at], 1<<20)
		if strings.HasPrefix(own, value) {
			return nil // a parent such as 'node --test' has passed it on
		}
		value += " " + strings.TrimPrefix(own, variable)
	} else {
		at, environment = len(environment), append(environment, 0)
	}
	environment[at] = top - uint64(len(value)+1)
	vector, err := binary.Append(nil, binary.NativeEndian, slices.Concat(arguments, []uint64{0}, environment, []uint64{0}, auxiliary, []uint64{0, 0}))
	bottom := (environment[at] - uint64(len(vector))) &^ 15
	if err = cmp.Or(err, memory.Write(environment[at], append([]byte(value), 0)), memory.Write(bottom, vector)); err != nil {
		return err
	}
	return t.Registers.MoveStack(t.ID, bottom)
}
