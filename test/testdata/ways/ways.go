// Command ways is ways.py in Go, with a lock of its own in place of SQLite's.
package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"runtime"
	"syscall"
	"time"
)

func lock(path string) (*os.File, error) {
	file, _ := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	return file, syscall.FcntlFlock(file.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK})
}

func main() {
	way, top := os.Args[1], os.Args[2]
	path := top + "/db"
	held, _ := lock(path)
	switch way {
	case "copy":
		data, _ := os.ReadFile(path) // way: copy
		os.WriteFile(top+"/backup", data, 0o666)
	case "header":
		file, _ := os.Open(path)
		file.Read(make([]byte, 16))
		file.Close() // way: header
	case "hash":
		entries, _ := os.ReadDir(top)
		for _, entry := range entries {
			data, _ := os.ReadFile(top + "/" + entry.Name()) // way: hash
			sha256.Sum256(data)
		}
	case "collector":
		file, _ := os.Open(path) // opened: collector
		for link := fmt.Sprint("/proc/self/fd/", file.Fd()); ; time.Sleep(time.Millisecond) {
			runtime.GC()
			if target, _ := os.Readlink(link); target == "" {
				break
			}
		}
	case "second":
		file, _ := lock(path)
		file.Close() // way: second
	}
	fmt.Println("ready")
	io.Copy(io.Discard, os.Stdin)
	syscall.FcntlFlock(held.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_UNLCK})
}
