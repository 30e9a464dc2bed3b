package bench

import (
	"fmt"
	"slices"
)

func rate(m measurement) float64    { return m.rate }
func latency(m measurement) float64 { return m.median }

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

// report prints the tables of docs/speed.md.
func report(results map[string][]measurement) {
	fmt.Println("\n| Server | Requests a second | Median, µs | p99, µs | Peak MB | Redis commands a request | Redis bytes a request |")
	fmt.Println("| --- | --: | --: | --: | --: | --: | --: |")
	for _, s := range scenarios {
		if runs := results[s.name]; runs != nil {
			fmt.Printf("| %s | %.0f | %.0f | %.0f | %.0f | %.2f | %.0f |\n", s.name, median(runs, rate), median(runs, latency),
				median(runs, func(m measurement) float64 { return m.p99 }), median(runs, func(m measurement) float64 { return m.megabytes }),
				median(runs, func(m measurement) float64 { return m.redisCommands }), max(0, median(runs, func(m measurement) float64 { return m.redisBytes })))
		}
	}
	fmt.Println("\n| Ratio, within each round | Median | Lowest | Highest |\n| --- | --: | --: | --: |")
	for _, c := range []struct {
		what, ours, theirs string
		of                 func(measurement) float64
	}{
		{"Rate", "oncegate", "nginx with Lua", rate},
		{"Rate", "oncegate", "plain Go", rate},
		{"Rate", "oncegate", "Django cache method", rate},
		{"Rate", "oncegate", "net/http, no work", rate},
		{"Median latency", "oncegate, 1 connection", "plain Go, 1 connection", latency},
		{"Rate", "oncegate, 640 connections", "oncegate", rate},
		{"Rate", "oncegate, 3 million markers", "oncegate", rate},
		{"Rate", "oncegate, 1000 revocations", "oncegate", rate},
		{"Rate", "oncegate, registry on PostgreSQL", "Django database method", rate},
		{"Rate", "through nginx, with oncegate", "through nginx, without", rate},
	} {
		var ratios []float64
		for round := range min(len(results[c.ours]), len(results[c.theirs])) {
			ratios = append(ratios, c.of(results[c.ours][round])/c.of(results[c.theirs][round]))
		}
		if slices.Sort(ratios); ratios != nil {
			fmt.Printf("| %s: %s / %s | %.2f | %.2f | %.2f |\n", c.what, c.ours, c.theirs, ratios[len(ratios)/2], ratios[0], ratios[len(ratios)-1])
		}
	}
}

// chart draws the first five scenarios as bars, with a line from the slowest round to the fastest.
func chart(results map[string][]measurement) []byte {
	svg := []byte(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 680 220" font-family="sans-serif" font-size="14" role="img">
<title>Requests a second</title><rect width="680" height="220" fill="#fff"/>
<text x="12" y="24" font-weight="bold">Requests a second, each with a fresh token (median, and range of the rounds)</text>
`)
	scale := 420 / slices.Max(sorted(results[scenarios[0].name], rate))
	for i, s := range scenarios[:5] {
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
