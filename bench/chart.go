package main

import (
	"fmt"
	"html"
	"os"
)

// A bar is a row's ratio to bazel-remote.
type bar struct {
	name  string
	times float64
}

func writeChart(path string, bars []bar) error {
	const width, left, top, step, span = 760, 270, 36, 22, 430.0
	most := 1.0
	for _, b := range bars {
		most = max(most, b.times)
	}
	height := top + step*len(bars) + 24
	chart := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="12" y="22" font-weight="bold">Work for each second of server CPU, as a multiple of bazel-remote's</text>
`, width, height)
	for i, b := range bars {
		y, length := top+i*step, span*b.times/most
		chart = fmt.Appendf(chart, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="16" fill="#0072b2"/><text x="%.0f" y="%[2]d">%.1[8]f</text>`+"\n",
			left-8, y+13, html.EscapeString(b.name), left, y, length, left+length+6, b.times)
	}
	chart = fmt.Appendf(chart, `<path d="M%.0f %dV%d" stroke="#d55e00"/><text x="%.0[1]f" y="%[4]d" fill="#d55e00">bazel-remote</text></svg>`+"\n",
		left+span/most, top-4, height-22, height-8)
	return os.WriteFile(path, chart, 0o644)
}
