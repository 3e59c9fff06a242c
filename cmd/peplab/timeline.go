package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"pepd/internal/engine/units"
	"pepd/internal/lab/bench"
	"pepd/internal/operator/plot"
)

// checkPlot finds what would keep s from being drawn into path, before minutes are spent on running it.
func checkPlot(s bench.Scenario, path string) error {
	if !s.Plots {
		var names []string
		for _, other := range bench.Scenarios() {
			if other.Plots {
				names = append(names, other.Name)
			}
		}
		return fmt.Errorf("%s has nothing to plot: leave out --plot, or choose one of %s", s.Name, strings.Join(names, ", "))
	}
	if ext := filepath.Ext(path); ext != ".svg" && ext != ".png" {
		return fmt.Errorf("cannot draw into %q: its name must end in .svg or .png", path)
	}
	if err := unix.Access(filepath.Dir(path)+"/", unix.W_OK); err != nil {
		return fmt.Errorf("cannot draw into %q: %w", path, err)
	}
	return nil
}

// plotTimelines draws the first run of each contender: its goodput beside the radio's
// capacity into path, and the call's round trip into a second file. It returns their names.
func plotTimelines(result *bench.Result, path string) ([]string, error) {
	seconds := plot.Axis{Name: "time", Unit: "s"}
	rates := plot.Lines{Title: result.Name + ": goodput", X: seconds, Y: plot.Axis{Name: "rate", Unit: "Mbit/s"}}
	delays := plot.Lines{Title: result.Name + ": the call's round trip", X: seconds, Y: plot.Axis{Name: "round trip", Unit: "ms", Log: true}}
	var capacity plot.Series
	for _, c := range bench.Contenders() {
		line, ran := result.Timelines[c]
		if !ran {
			continue
		}
		series := func(name string, values []units.Rate) plot.Series {
			s := plot.Series{Name: name}
			for i, rate := range values {
				s.Points = append(s.Points, plot.Point{X: (float64(i) + 0.5) * line.Step.Seconds(), Y: float64(rate) / float64(units.Mbit)})
			}
			return s
		}
		capacity, rates.Series = series("capacity", line.Capacity), append(rates.Series, series(string(c), line.Goodput))
		echoes := plot.Series{Name: string(c)}
		for _, e := range line.Call {
			echoes.Points = append(echoes.Points, plot.Point{X: e.SentAt.Seconds(), Y: e.RTT.Seconds() * 1000})
		}
		delays.Series = append(delays.Series, echoes)
	}
	rates.Series = append(rates.Series, capacity)

	extension := filepath.Ext(path)
	paths := []string{path, strings.TrimSuffix(path, extension) + "-delay" + extension}
	for i, chart := range []plot.Lines{rates, delays} {
		var image strings.Builder
		if err := chart.Write(&image, plot.Format(strings.TrimPrefix(extension, "."))); err != nil {
			return nil, err
		}
		if err := os.WriteFile(paths[i], []byte(image.String()), 0o644); err != nil {
			return nil, err
		}
	}
	return paths, nil
}
