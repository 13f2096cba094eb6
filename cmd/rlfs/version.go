package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
)

const version = "0.6.2"

// buildVersion returns the version with a mark of this build, such as 0.6.2+1f2e3d4c.
// The mark is a hash of the program's first pages, where the linker puts the build's ID.
func buildVersion() string {
	program, err := os.Open("/proc/self/exe")
	if err != nil {
		return version // it may only be executed
	}
	defer program.Close()
	head := make([]byte, 8<<10)
	if _, err := io.ReadFull(program, head); err != nil {
		return version
	}
	sum := sha256.Sum256(head)
	return fmt.Sprintf("%s+%x", version, sum[:4])
}
