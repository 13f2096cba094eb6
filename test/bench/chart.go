package main

import (
	"fmt"
	"math"
	"os"
	"strings"
)

// drawChart plots, on logarithmic axes, a lock and unlock against another owner's ranges.
func drawChart(p *places, path string) {
	const left, bottom, perX, perY = 70.0, 330.0, 85.0, 70.0
	x := func(ranges int64) float64 { return left + perX*math.Log10(float64(ranges)) }
	y := func(ns float64) float64 { return bottom - perY*(math.Log10(ns)-2) }
	var svg strings.Builder
	label := func(x, y float64, anchor, color, text string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%.0f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, color, text)
	}
	svg.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" width="760" height="400" font-family="sans-serif" font-size="13">` + "\n")
	svg.WriteString(`<rect width="760" height="400" fill="white"/>` + "\n")
	label(left, 24, "start", "black", "Time for one lock and unlock (lower is better)")
	for ns := 1e2; ns <= 1e6; ns *= 10 {
		fmt.Fprintf(&svg, `<path d="M%.0f %.0fh%.0f" stroke="#ddd"/>`+"\n", left, y(ns), 6*perX)
		label(left-8, y(ns)+4, "end", "#444", duration(ns))
	}
	for i, name := range []string{"1", "10", "100", "1,000", "10,000", "100,000", "1,000,000"} {
		label(left+perX*float64(i), bottom+32, "middle", "#444", name)
	}
	label(left+3*perX, bottom+56, "middle", "#444", "ranges that another owner holds")

	names := []string{"rlfs library", "library, random offsets", "rlfs mount", "kernel"}
	colors := []string{"#0072b2", "#56b4e9", "#009e73", "#d55e00"}
	points := make([][][2]float64, len(names))
	for ranges := int64(1); ranges <= 1_000_000; ranges *= 10 {
		contenders := []contender{libraryBeside("", p, ranges, false), libraryBeside("", p, ranges, true), mountBeside(p.rlfs, ranges)}
		if ranges <= 10_000 { // the kernel needs quadratic time to take more
			contenders = append(contenders, fcntlBeside(p.native, ranges))
		}
		for i, samples := range measure(contenders) {
			points[i] = append(points[i], [2]float64{x(ranges), y(median(samples))})
		}
	}
	for i, line := range points {
		var coordinates []string
		for _, point := range line {
			coordinates = append(coordinates, fmt.Sprintf("%.0f,%.0f", point[0], point[1]))
		}
		fmt.Fprintf(&svg, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2.5"/>`+"\n", strings.Join(coordinates, " "), colors[i])
		label(line[len(line)-1][0]+8, line[len(line)-1][1]+4, "start", colors[i], names[i])
	}
	check(os.WriteFile(path, []byte(svg.String()+"</svg>\n"), 0o666))
}
