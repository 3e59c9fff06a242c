package main

import (
	"fmt"
	"net/netip"

	"github.com/spf13/cobra"

	"pepd/config"
	"pepd/internal/operator/control"
	"pepd/internal/operator/controlsocket"
)

func handoffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "handoff --link NAME",
		Short: "Tell the daemon that the radio under a link has changed",
		Long: "Tell the daemon of a hand-off that it cannot see, such as a tunnel's underlay\n" +
			"moving or a modem changing from GPRS to LTE. It notices route changes by itself.",
		Example: "  pepd handoff --link wwan --rate 20Mbit --rtt 50ms",
		Args:    cobra.NoArgs,
	}
	var h control.Handoff
	flags := cmd.Flags()
	socket := socketFlag(cmd)
	flags.StringVar(&h.Link, "link", "", "the link's `NAME` in the config")
	flags.TextVar(&h.Client, "client", netip.Addr{}, "only the host at this `ADDRESS` has moved")
	flags.Func("rate", "the new `RATE`, such as 20Mbit; measured if absent", func(s string) (err error) {
		h.Rate, err = config.ParseRate(s)
		return err
	})
	flags.Func("rtt", "the new round-trip `TIME`, such as 50ms; measured if absent", func(s string) (err error) {
		h.RTT, err = config.ParseRTT(s)
		return err
	})
	flags.BoolVar(&h.Broken, "break", false, "the old radio is gone, and all that was in flight with it")
	cobra.CheckErr(cmd.MarkFlagRequired("link"))
	cmd.RunE = func(*cobra.Command, []string) error {
		h.Client = h.Client.Unmap().WithZone("") // as flows have it
		resp, err := controlsocket.Ask(*socket, controlsocket.Request{Command: controlsocket.CommandHandoff, Handoff: &h})
		if err != nil {
			return err
		}
		_, err = fmt.Printf("%d flows moved\n", resp.Moved)
		return err
	}
	return cmd
}
