// Command bench measures rlfs beside its peers, interleaved in one run, and
// prints ratios as a Markdown table. 'make bench' runs it; it needs root.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

var (
	rlfs   = flag.String("rlfs", "build/rlfs", "the program to measure")
	only   = flag.String("only", "", "measure only the rows that match this `regexp`")
	rounds = flag.Int("rounds", 9, "samples of each contender")
	slice  = flag.Duration("slice", 100*time.Millisecond, "length of a sample")
	chart  = flag.String("chart", "", "write the chart of time against ranges held to this `file`")
)

// A sample measures for a while, and returns the nanoseconds that one operation took.
type sample func() float64

// A contender prepares its files and processes, and leaves their end to cleanup.
type contender struct {
	name    string
	prepare func() sample
}

// A row compares its first contender with each of the others.
type row struct {
	work       string
	contenders []contender
}

var cleanups []func()

func cleanup(f func()) { cleanups = append(cleanups, f) }

func unwind(to int) {
	for len(cleanups) > to {
		last := cleanups[len(cleanups)-1]
		cleanups = cleanups[:len(cleanups)-1]
		last()
	}
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// timed samples an operation in batches, so that reading the clock costs nothing.
func timed(op func()) sample { return timedFor(*slice, op) }

func timedFor(length time.Duration, op func()) sample {
	return func() float64 {
		count := 0
		start := time.Now()
		for batch := 1; time.Since(start) < length; batch = min(2*batch, 256) {
			for range batch {
				op()
			}
			count += batch
		}
		return float64(time.Since(start)) / float64(count)
	}
}

// measure returns each contender's samples. The order rotates from round to round.
func measure(contenders []contender) [][]float64 {
	defer unwind(len(cleanups))
	samples := make([]sample, len(contenders))
	results := make([][]float64, len(contenders))
	for i, c := range contenders {
		samples[i] = c.prepare()
		samples[i]() // warms up
	}
	for round := range *rounds {
		for i := range samples {
			i = (i + round) % len(samples)
			results[i] = append(results[i], samples[i]())
		}
	}
	return results
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func short(value float64) string {
	if value >= 1000 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

func duration(ns float64) string {
	switch {
	case ns >= 999.5e3:
		return short(ns/1e6) + " ms"
	case ns >= 999.5:
		return short(ns/1e3) + " µs"
	}
	return short(ns) + " ns"
}

func (r row) print() {
	results := measure(r.contenders)
	work := r.work
	own := duration(median(results[0]))
	if len(results) == 1 {
		fmt.Printf("| %s | %s | | | worst %s |\n", work, own, duration(slices.Max(results[0])))
	}
	for i, peer := range results[1:] {
		ratios := make([]float64, len(peer))
		for round := range peer {
			ratios[round] = peer[round] / results[0][round]
		}
		fmt.Printf("| %s | %s | %s | %s | %s (%s to %s) |\n", work, own, r.contenders[i+1].name, duration(median(peer)),
			short(median(ratios)), short(slices.Min(ratios)), short(slices.Max(ratios)))
		work = ""
		own = ""
	}
}

func main() {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-") {
		helper(os.Args[1], os.Args[2:])
		return
	}
	flag.Parse()
	wanted := regexp.MustCompile(*only)
	check(os.Setenv("RL_SHM_PREFIX", fmt.Sprint("bench", os.Getpid())))
	defer unwind(0)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGPIPE)
	go func() { <-signals; endMounts(); os.Exit(1) }()
	p := mountAll()
	fmt.Println("| Work | rlfs | Beside | Its time | Speed of rlfs, times that (range) |\n|---|---|---|---|---|")
	for _, r := range slices.Concat(storeRows(p), libraryRows(p), mountRows(p), commitRows(p), crowdRows(p), optionRows(p), restartRows(p), checkRows(), auditRows()) {
		if wanted.MatchString(r.work) {
			r.print()
		}
	}
	if wanted.MatchString("Footprint") {
		fmt.Println()
		footprint(p)
	}
	if *chart != "" {
		drawChart(p, *chart)
	}
}
