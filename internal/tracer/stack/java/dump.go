package java

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/tracer/stack"
)

// frameLine matches one such as "at java.io.File.delete(java.base@17.0.15/File.java:1070)".
var frameLine = regexp.MustCompile(`(?m)^\tat (\S+)\((?:([^)]*)/)?([^:/)]*)(?::(\d+))?\)`)

// framesOf finds a thread in a dump. Its id is in hexadecimal before Java 19.
func framesOf(dump string, thread int) (frames []findings.Frame, err error) {
	var entry string
	for part := range strings.SplitSeq(dump, "\n\n") {
		if strings.Contains(part, fmt.Sprintf(" nid=%#x ", thread)) || strings.Contains(part, fmt.Sprintf(" nid=%d ", thread)) {
			entry = part
		}
	}
	for _, match := range frameLine.FindAllStringSubmatch(entry, stack.MaxFrames) {
		method, module, file := match[1], match[2], match[3]
		frame := findings.Frame{Function: method, File: file, IsRuntime: strings.HasPrefix(module, "java.") || strings.HasPrefix(module, "jdk.")}
		frame.Line, _ = strconv.Atoi(match[4]) // a native method has none
		if parts := strings.Split(method, "."); frame.Line > 0 && len(parts) > 2 {
			frame.File = path.Join(append(parts[:len(parts)-2], file)...)
		}
		frames = append(frames, frame)
	}
	if !findings.HasOwnLine(frames) {
		err = errors.New("the thread ran only the JDK's code, as a cleaner or the carrier of a virtual thread does")
	}
	return frames, err
}
