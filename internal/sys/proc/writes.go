package proc

import "strconv"

// Writes returns one more than the number of a process's calls that have written, or 0 if that cannot be
// read. Like ReadStat, it waits while the process is inside execve.
func Writes(pid int) int64 {
	count, err := strconv.ParseInt(Field(Read(pid, "io"), "syscw"), 10, 64)
	if err != nil {
		return 0
	}
	return count + 1
}
