package main

import (
	"fmt"
	"os"
	"time"
)

// checkRows measure 'rlfs check' among many processes. The last ratio is 0.25 if its time is linear.
func checkRows() []row {
	scan := []string{*rlfs, "check", "--quiet"}
	among := func(name string, processes int, words ...string) contender {
		return contender{name, func() sample { return func() float64 { return timeAmong(processes, words) } }}
	}
	return []row{
		{"`rlfs check`: 1,000 processes, 100,000 descriptors", []contender{
			among("check", 1000, scan...),
			among("`lsof -n`", 1000, "lsof", "-n", "-w"),
			among("a quarter of each", 250, scan...),
		}},
	}
}

// timeAmong times a command beside processes that have a hundred files open each.
func timeAmong(processes int, words []string) float64 {
	defer unwind(len(cleanups))
	var files []*os.File
	for i := range 100 {
		file, err := os.Create(fmt.Sprint(root, "/held", i))
		check(err)
		defer file.Close()
		files = append(files, file)
	}
	for range processes {
		sleeper := command("sleep", "1000")
		sleeper.ExtraFiles = files
		check(sleeper.Start())
		cleanup(func() {
			_ = sleeper.Process.Kill()
			_ = sleeper.Wait() // it reports the kill
		})
	}
	began := time.Now()
	check(command(words[0], words[1:]...).Run())
	return float64(time.Since(began))
}
