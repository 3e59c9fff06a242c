package main

import (
	"io"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestBenchChecksThePlotBeforeItRuns(t *testing.T) {
	dir := t.TempDir()
	for _, c := range []struct{ scenario, file, complaint string }{
		{"modem", "absent/a.svg", "cannot draw into"},
		{"modem", "a.jpg", "must end in .svg or .png"},
		{"lossy", "a.svg", "call, call4, call-up, modem, modem4, modem-bbr"},
		{"modem16", "a.svg", "modem16 has nothing to plot"},
		{"modem", "a.svg", "cannot measure with 0 runs"},
	} {
		cmd := benchCommand()
		cmd.SetOut(io.Discard)
		cmd.SetErr(io.Discard)
		cmd.SetArgs([]string{c.scenario, "--runs=0", "--plot", filepath.Join(dir, c.file)})
		assert.ErrorContains(t, cmd.ExecuteContext(t.Context()), c.complaint)
	}
}
