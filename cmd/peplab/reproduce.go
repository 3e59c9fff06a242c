package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pepd/internal/lab/emu"
	"pepd/internal/lab/experiment"
)

func reproduceCommand() *cobra.Command {
	var options experiment.Options
	var radios []string
	cmd := &cobra.Command{
		Use:   "reproduce [NAME...]",
		Short: "Run experiments in virtual time (needs no root)",
		Long: "Run the named experiments in virtual time, or all of them. It needs no root.\n" +
			"Results go to standard output as Markdown, and progress to standard error.\n\nExperiments:" + experimentList(),
		RunE: func(cmd *cobra.Command, names []string) error {
			if options.Runs < 0 {
				return fmt.Errorf("--runs is %d: give 1 or more", options.Runs)
			}
			if options.Length < 0 {
				return fmt.Errorf("--length is %v: give a time above 0", options.Length)
			}
			chosen, err := experiment.Choose(names)
			if err != nil {
				return err
			}
			for _, name := range radios {
				radio, err := emu.OpenRadio(name)
				if err != nil {
					return err
				}
				options.Radios = append(options.Radios, radio)
			}
			for i, e := range chosen {
				line := startProgress(cmd.ErrOrStderr(), fmt.Sprintf("%s (%d of %d):", e.Name, i+1, len(chosen)))
				options.Progress = line.advance
				result, err := e.Run(cmd.Context(), options)
				line.end()
				if err != nil {
					return fmt.Errorf("%s: %w", e.Name, err)
				}
				text := result.String()
				if len(chosen) > 1 {
					text = fmt.Sprintf("## %s\n\n%s\n", e.Name, text)
				}
				if _, err := io.WriteString(cmd.OutOrStdout(), text); err != nil {
					return err
				}
			}
			return nil
		},
	}
	cmd.Flags().IntVar(&options.Runs, "runs", 0, "runs behind each figure (default: the experiment's own)")
	cmd.Flags().Uint64Var(&options.Seed, "seed", 1, "seed of the first run")
	cmd.Flags().StringArrayVar(&radios, "radio", nil, "for radios, steering and web: a generated one, or the `path` of a trace; may be repeated")
	cmd.Flags().DurationVar(&options.Length, "length", 0, "for radios and steering: how long each run lasts (default 25s)")
	return cmd
}

func experimentList() string {
	var list strings.Builder
	width := 0
	for _, e := range experiment.All() {
		width = max(width, len(e.Name))
	}
	for _, e := range experiment.All() {
		fmt.Fprintf(&list, "\n  %-*s  %s", width, e.Name, e.Summary)
	}
	return list.String()
}

// A progressLine grows by a percentage for each tenth of a batch. It never
// rewrites itself, so it reads the same in a log as on a terminal.
type progressLine struct {
	out     io.Writer
	started time.Time
}

func startProgress(out io.Writer, label string) progressLine {
	_, _ = io.WriteString(out, label)
	return progressLine{out, time.Now()}
}

func (p progressLine) advance(done, total int) {
	if 10*done/total > 10*(done-1)/total {
		_, _ = fmt.Fprintf(p.out, " %d%%", 100*done/total)
	}
}

func (p progressLine) end() {
	_, _ = fmt.Fprintf(p.out, " (%v)\n", time.Since(p.started).Round(100*time.Millisecond))
}
