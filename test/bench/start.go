package main

import (
	"os"
	"time"
)

// startRow compares the start of a protected command, which does nothing, with that of a mount in place.
func startRow() row {
	run := func(args ...string) time.Duration {
		began := time.Now()
		check(command(*rlfs, args...).Run())
		return time.Since(began)
	}
	newDir := func() string {
		dir, err := os.MkdirTemp(root, "")
		check(err)
		return dir
	}
	// One daemon's end must not slow the next one's start.
	const rest = 100 * time.Millisecond
	protect := func() float64 {
		defer time.Sleep(rest)
		return float64(run("protect", "--log-file=/dev/null", newDir(), "--", "true"))
	}
	mount := func() float64 {
		defer time.Sleep(rest)
		dir := newDir()
		defer run("unmount", dir)
		return float64(run("mount", "--log-file=/dev/null", dir))
	}
	return row{"`rlfs protect`: start a command", []contender{
		{"protect", func() sample { return protect }},
		{"`rlfs mount`", func() sample { return mount }},
	}}
}
