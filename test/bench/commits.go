package main

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"
)

// committer commits through a new connection each time, for some seconds after its input has ended. It prints each time taken.
const committer = `
import sqlite3, sys, time
print(flush=True), sys.stdin.read()
end, times = time.monotonic() + float(sys.argv[2]), []
while (began := time.monotonic()) < end:
    db = sqlite3.connect(sys.argv[1], timeout=60, isolation_level=None)
    db.execute("pragma synchronous=off"), db.execute("insert into t values(randomblob(100))"), db.close()
    times.append(time.monotonic() - began)
print(*times)`

// commitRows measure what a web server's workers do.
func commitRows(p *places) []row {
	length := 10 * *slice
	rate := func(p place) sample {
		return func() float64 { return float64(length) / float64(len(commitTimes(p, length))) }
	}
	tail := func(p place) sample {
		return func() float64 {
			times := commitTimes(p, length)
			return times[len(times)*99/100]
		}
	}
	return []row{
		across("WAL: 3 processes commit, a connection each time", rate, p.rlfs, p.loopback, p.native),
		across("WAL: the same without passthrough", rate, p.copying, p.copyingLoopback),
		across("WAL: its 99th percentile", tail, p.copying, p.copyingLoopback),
	}
}

// commitTimes returns the nanoseconds of each commit, in order of size.
func commitTimes(p place, length time.Duration) (times []float64) {
	path := p.path()
	check(command("sqlite3", path, "pragma synchronous=off; pragma journal_mode=wal; create table t(x)").Run())
	start, begin, err := os.Pipe()
	check(err)
	defer start.Close()
	outputs := map[*exec.Cmd]*bufio.Reader{}
	for range 3 {
		worker := command("/usr/bin/python3", "-c", committer, path, fmt.Sprint(length.Seconds()))
		worker.Stdin = start
		output, err := worker.StdoutPipe()
		check(cmp.Or(err, worker.Start()))
		outputs[worker] = bufio.NewReader(output)
		_, err = outputs[worker].ReadString('\n')
		check(err)
	}
	begin.Close()
	for worker, output := range outputs {
		line, err := output.ReadString('\n')
		check(cmp.Or(err, worker.Wait()))
		for word := range strings.FieldsSeq(line) {
			seconds, err := strconv.ParseFloat(word, 64)
			check(err)
			times = append(times, seconds*1e9)
		}
	}
	slices.Sort(times)
	return times
}
