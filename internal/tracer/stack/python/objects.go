package python

import (
	"encoding/binary"
	"slices"

	"github.com/rlfs/rlfs/internal/tracer/ptrace"
)

// A reader reads the objects for one stack. It keeps blocks of memory, since fields come one at a time.
type reader struct {
	*Interpreter
	memory ptrace.Memory
	pages  map[uint64][]byte
}

const (
	blockSize = 1024
	// maxText and maxTable bound a name and a table of lines.
	maxText, maxTable = 4096, 256 << 10
	// These are offsets in PyBytesObject and PyASCIIObject.
	lengthAt, bytesAt, stateAt = 16, 32, 32
)

// read returns zeroes for what cannot be read.
func (r *reader) read(address, size uint64) []byte {
	start := address &^ (blockSize - 1)
	if address-start+size > blockSize {
		data := make([]byte, size)
		r.memory.Read(address, data)
		return data
	}
	if r.pages[start] == nil {
		r.pages[start] = make([]byte, blockSize)
		r.memory.Read(start, r.pages[start])
	}
	return r.pages[start][address-start:][:size]
}

func (r *reader) word(address uint64) uint64 { return binary.NativeEndian.Uint64(r.read(address, 8)) }

func (r *reader) bytes(object uint64) []byte {
	return r.read(object+bytesAt, min(r.word(object+lengthAt), maxTable))
}

// text reads a compact str, as the names in code are (Include/cpython/unicodeobject.h).
func (r *reader) text(object uint64) string {
	const isASCII, widthShift = 1 << 6, 2
	asciiSize, compactSize := uint64(40), uint64(56)
	if r.minor < 12 {
		asciiSize, compactSize = 48, 72
	}
	length, state := min(r.word(object+lengthAt), maxText), r.word(object+stateAt)
	if state&isASCII != 0 {
		return string(r.read(object+asciiSize, length))
	}
	width := state >> widthShift & 7
	if width != 1 && width != 2 && width != 4 {
		return ""
	}
	var text []rune
	for unit := range slices.Chunk(r.read(object+compactSize, length*width), int(width)) {
		var padded [4]byte
		copy(padded[:], unit)
		text = append(text, rune(binary.LittleEndian.Uint32(padded[:])))
	}
	return string(text)
}
