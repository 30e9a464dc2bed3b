package bench

import (
	"fmt"
	"slices"
	"strings"
)

func rate(m measurement) float64 { return m.loaded.rate }

func bytesAlone(m measurement) float64 { return m.bytesAlone }

var columns = []struct {
	title, format string
	of            func(measurement) float64
}{
	{"One client, µs", "%.0f", func(m measurement) float64 { return m.alone.median }},
	{"Requests a second", "%.0f", rate},
	{"p99, ms", "%.1f", func(m measurement) float64 { return m.loaded.p99 / 1000 }},
	{"Peak MB", "%.0f", func(m measurement) float64 { return m.megabytes }},
	{"CPU, µs", "%.0f", func(m measurement) float64 { return m.serverCPU }},
	{"Redis CPU, µs", "%.1f", func(m measurement) float64 { return m.redisCPU }},
	{"Redis commands", "%.2f", func(m measurement) float64 { return m.redisCommands }},
	{"Redis bytes", "%.0f", func(m measurement) float64 { return m.redisBytes }},
	{"Bytes from Redis, one client", "%.0f", bytesAlone},
}

func sorted(runs []measurement, of func(measurement) float64) (values []float64) {
	for _, m := range runs {
		values = append(values, of(m))
	}
	slices.Sort(values)
	return values
}

func median(runs []measurement, of func(measurement) float64) float64 {
	return sorted(runs, of)[len(runs)/2]
}

// report prints the figures of docs/how-it-works/speed.md and of README.md here.
func report(results map[string][]measurement) {
	fmt.Print("\n| Case |")
	for _, c := range columns {
		fmt.Printf(" %s |", c.title)
	}
	fmt.Println("\n| --- |" + strings.Repeat(" --: |", len(columns)))
	for _, s := range scenarios {
		if runs := results[s.name]; runs != nil {
			fmt.Printf("| %s |", s.name)
			for _, c := range columns {
				fmt.Printf(" "+c.format+" |", median(runs, c.of))
			}
			fmt.Println()
		}
	}
	reportRatios(results, "rates", rate, rateComparisons)
	reportRatios(results, "bytes from Redis, one client", bytesAlone, byteComparisons)
}

func reportRatios(results map[string][]measurement, title string, of func(measurement) float64, comparisons []comparison) {
	fmt.Printf("\n| Ratio of %s, within each round | Median | Lowest | Highest |\n| --- | --: | --: | --: |\n", title)
	for _, c := range comparisons {
		var ratios []float64
		for round := range min(len(results[c.ours]), len(results[c.theirs])) {
			ratios = append(ratios, of(results[c.ours][round])/of(results[c.theirs][round]))
		}
		if slices.Sort(ratios); ratios != nil {
			fmt.Printf("| %s / %s | %.2f | %.2f | %.2f |\n", c.ours, c.theirs, ratios[len(ratios)/2], ratios[0], ratios[len(ratios)-1])
		}
	}
}

// chart draws some scenarios as bars, with a line from the slowest round to the fastest.
func chart(results map[string][]measurement) []byte {
	svg := []byte(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 680 220" font-family="sans-serif" font-size="14" role="img">
<title>Requests a second</title><rect width="680" height="220" fill="#fff"/>
<text x="12" y="24" font-weight="bold">Requests a second, each with a fresh token (median, and range of the rounds)</text>
`)
	drawn := slices.DeleteFunc(slices.Clone(scenarios), func(s scenario) bool { return !s.isDrawn })
	var fastest float64
	for _, s := range drawn {
		fastest = max(fastest, slices.Max(sorted(results[s.name], rate)))
	}
	scale := 420 / fastest
	for i, s := range drawn {
		rates, y, colour := sorted(results[s.name], rate), 42+34*i, "#aab1bd"
		if s.name == "oncegate" {
			colour = "#1d4fd8"
		}
		middle, most := rates[len(rates)/2], rates[len(rates)-1]
		svg = fmt.Appendf(svg, `<g transform="translate(180 %d)"><text x="-10" y="17" text-anchor="end">%s</text>`+
			`<rect width="%.0f" height="24" fill="%s"/><path d="M%.0f 12H%.0f" stroke="#000"/><text x="%.0f" y="17">%.0f</text></g>`+"\n",
			y, s.name, middle*scale, colour, rates[0]*scale, most*scale, most*scale+8, middle)
	}
	return append(svg, "</svg>\n"...)
}
