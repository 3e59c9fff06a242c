package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"pepd/internal/lab/bench"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/testbed"
)

type benchFlags struct {
	options     bench.Options
	overrides   bench.Overrides
	only        []string
	ipv6        bool
	lossPercent float64
	policyFile  string
	plotFile    string
}

func benchCommand() *cobra.Command {
	var f benchFlags
	cmd := &cobra.Command{
		Use:   "bench SCENARIO",
		Short: "Run pepd beside CUBIC, BBR and an HAProxy split",
		Long:  "Run pepd beside CUBIC, BBR and an HAProxy split.\n\nScenarios:" + scenarioList(),
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return fmt.Errorf("name one scenario:%s", scenarioList())
			}
			return nil
		},
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&f.options.Runs, "runs", 3, "runs of each contender")
	flags.StringSliceVar(&f.only, "only", nil, "`contenders` to run, from cubic,bbr,split,shaper,pepd")
	flags.Uint64Var(&f.options.Seed, "seed", 1, "seed of the first run")
	flags.BoolVar(&f.ipv6, "ipv6", false, "use IPv6")
	flags.BoolVar(&f.options.PlainClient, "plain-client", false, "turn off SACK and timestamps on the client")
	flags.BoolVar(&f.options.NoTimestamps, "no-timestamps", false, "turn off only timestamps on the client")
	addPepdFlag(cmd, &f.options.Pepd)
	flags.BoolVar(&f.options.Hints, "hints", false, "give each radio's rate and rtt in pepd's config")
	flags.Float64Var(&f.options.HintFactor, "hint-factor", 0, "as --hints, with each rate multiplied by this `factor`")
	flags.StringVar(&f.policyFile, "policy", "", "TOML `file` to append to pepd's config")
	flags.BoolVar(&f.options.ShowStatus, "status", false, "print pepd's status after each of its runs")

	flags.StringVar(&f.plotFile, "plot", "", "draw capacity and goodput over time into this SVG or PNG `file`, and the call's delay beside it")

	o := &f.overrides
	flags.StringVar(&o.Radio, "radio", "", "a varying radio: cellular, low-orbit, wifi, wifi-fifo, or the `path` of a trace")
	flags.StringVar((*string)(&o.Place), "place", "", "the `end` of the radio that the gateway is at: base or modem")
	flags.StringVar(&o.Profile, "profile", "", "take the radio's rate, rtt and queue from a `name`: "+strings.Join(emu.ProfileNames(), ", "))
	flags.StringVar(&o.Rate, "rate", "", "radio `rate`, such as 200kbit or 2.5mbit")
	flags.DurationVar(&o.RTT, "rtt", 0, "radio round trip")
	flags.IntVar(&o.Queue, "queue", 0, "radio queue in `packets`")
	flags.Float64Var(&f.lossPercent, "loss", 0, "radio loss each way, in `percent`")
	flags.Float64Var(&o.Burst, "burst", 0, "lose in bursts of this many `packets` on average")
	flags.BoolVar(&o.SQM, "sqm", false, "FQ-CoDel in place of the radio's tail-drop queue")
	flags.DurationVar(&o.Jitter, "jitter", 0, "most extra delay on the radio each way")
	flags.DurationVar(&o.WiredRTT, "wired-rtt", 0, "wired round trip")
	return cmd
}

func scenarioList() string {
	var list strings.Builder
	for _, s := range bench.Named() {
		fmt.Fprintf(&list, "\n  %-13s %s\n                %v", s.Name, s.Work, s.Path)
	}
	return list.String()
}

func (f *benchFlags) run(cmd *cobra.Command, args []string) error {
	scenario, err := bench.Find(args[0])
	if err != nil {
		return err
	}
	if cmd.Flags().Changed("loss") {
		f.overrides.LossPercent = &f.lossPercent
	}
	if scenario.Path, err = f.overrides.Apply(scenario.Path); err != nil {
		return err
	}

	opts := f.options
	opts.Hints, opts.PlainClient = opts.Hints || scenario.Options.Hints, opts.PlainClient || scenario.Options.PlainClient
	opts.HintFactor = cmp.Or(opts.HintFactor, scenario.Options.HintFactor)
	opts.Progress = cmd.ErrOrStderr()
	for _, name := range f.only {
		opts.Only = append(opts.Only, bench.Contender(strings.ToLower(name)))
	}
	if cmd.Flags().Changed("hint-factor") {
		if opts.Hints = true; !(opts.HintFactor >= 0.001 && opts.HintFactor <= 1000) {
			return fmt.Errorf("cannot multiply the rate by %g: give a --hint-factor from 0.001 to 1000", opts.HintFactor)
		}
	}
	if f.ipv6 {
		opts.Family = testbed.IPv6
	}
	if f.policyFile != "" {
		policy, err := os.ReadFile(f.policyFile)
		if err != nil {
			return fmt.Errorf("read the policy: %w", err)
		}
		opts.Policy = string(policy)
	}

	if f.plotFile != "" {
		if err := checkPlot(scenario.Scenario, f.plotFile); err != nil {
			return err
		}
	}
	result, err := bench.Run(cmd.Context(), scenario.Scenario, opts)
	if err != nil {
		return err
	}
	if _, err = fmt.Fprintf(cmd.OutOrStdout(), "\n%v", result); err != nil || f.plotFile == "" {
		return err
	}
	paths, err := plotTimelines(result, f.plotFile)
	if err == nil {
		cmd.PrintErrln("\nwrote", strings.Join(paths, " and "))
	}
	return err
}
