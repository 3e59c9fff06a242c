package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"pepd/config"
	"pepd/internal/operator/display"
	"pepd/internal/operator/doctor"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check that this router can run pepd, and say what to change",
		Long: "Check the config, the kernel's modules, capabilities, forwarding, flow offloading,\n" +
			"the firewall's use of pepd's mark, the links and the run directory, and give the\n" +
			"remedy for each fault. It changes nothing, and is safe beside a running daemon.\n" +
			"Run it as root. The exit status is 1 if a check fails.",
		Example: "  pepd doctor\n  pepd doctor --link wlan0",
	}
	s := settingsFlags(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		if err := s.validate(); err != nil {
			return err
		}
		cfg, err := s.load()
		file := doctor.Finding{Grade: doctor.Passed, Subject: "config", Text: *s.path}
		switch {
		case !s.fromFile() && err != nil:
			return err
		case !s.fromFile():
			file.Text = "from the command line"
		case err != nil:
			file.Grade, file.Text = doctor.Failed, err.Error()+"\nthe other checks go by the defaults"
			if errors.Is(err, fs.ErrNotExist) && !cmd.Flags().Changed("config") {
				file.Grade = doctor.Warned
			}
			socket, _ := config.SocketOf(*s.path) // so that a daemon which has refused the file is found
			if cfg, err = (config.Flags{Socket: socket}).Load(); err != nil {
				return err
			}
		}
		failed := 0
		for _, finding := range append([]doctor.Finding{file}, doctor.Examine(cfg, s.fromFile() && file.Grade == doctor.Passed)...) {
			if _, err := fmt.Println(finding); err != nil {
				return err
			}
			if finding.Grade == doctor.Failed {
				failed++
			}
		}
		if failed > 0 {
			return errors.New(display.Count(failed, "check") + " failed")
		}
		return nil
	}
	return cmd
}
