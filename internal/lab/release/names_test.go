package release

import (
	"encoding"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/lab/bench"
	"pepd/internal/operator/control"
	"pepd/internal/operator/controlsocket"
	"pepd/internal/operator/metrics"
)

var record = flag.Bool("record", false, "add what this tree has to the lists in testdata, for a release")

// released returns the lines of a list in testdata, which must all be among those found.
func released(t *testing.T, list string, found []string) []string {
	t.Helper()
	path := filepath.Join("testdata", list)
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	lines := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range lines {
		assert.True(t, slices.Contains(found, line), "released, and now gone or changed: %s", line)
	}
	if *record && !t.Failed() {
		lines = slices.Compact(slices.Sorted(slices.Values(found)))
		require.NoError(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	}
	require.NotEmpty(t, lines)
	return lines
}

func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func TestGoNamesStay(t *testing.T) {
	found := goNames(t)
	old := released(t, "go.txt", found)
	for _, line := range found {
		name := strings.Fields(line)[1]
		if strings.Contains(line, internalType+")") || strings.Contains(line, internalType+",") {
			assert.True(t, slices.Contains(old, line) || slices.Contains(neededInside, name), "%s is new, and no other program can use it", name)
		}
	}
}

// neededInside are exported since the release, though they have internal types: the
// rest of datapath.Network, what the daemon and the splitter call, and new names for old things.
var neededInside = []string{
	"intercept.Kernel.Audit", "intercept.Kernel.Refresh", "intercept.Kernel.Reset",
	"intercept.Kernel.Finish", "intercept.Kernel.Log", "intercept.Kernel.Name", "intercept.Kernel.ReadInto",
	"splitter.Splitter.Turn", "wireless.Link.Stations", "wireless.Leg.Revive",
	"bundler.Flow.Bundle", "bundler.Radio.Spend",
}

var (
	commandLine = regexp.MustCompile(`(?m)^  ([a-z]+) `)
	flagLine    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S)?`)
)

// commands lists a command, its flags and its subcommands, as its help gives them.
func commands(t *testing.T, dir string, words ...string) []string {
	t.Helper()
	name := strings.Join(words, " ")
	found, help := []string{name}, run(t, filepath.Join(dir, words[0]), slices.Concat(words[1:], []string{"--help"})...)
	_, flags, _ := strings.Cut(help, "\nFlags:\n")
	for _, m := range flagLine.FindAllStringSubmatch(flags, -1) {
		value := map[bool]string{true: " VALUE"}[m[3] != ""]
		if found = append(found, name+" "+m[2]+value); m[1] != "" {
			found = append(found, name+" "+m[1]+value)
		}
	}
	_, list, _ := strings.Cut(help, "\nAvailable Commands:\n")
	list, _, _ = strings.Cut(list, "\n\n")
	for _, m := range commandLine.FindAllStringSubmatch(list, -1) {
		found = append(found, commands(t, dir, slices.Concat(words, m[1:])...)...)
	}
	return found
}

func TestCommandsAndFlagsStay(t *testing.T) {
	dir := t.TempDir()
	run(t, "go", "build", "-ldflags", "-s -w", "-o", dir, "pepd/cmd/pepd", "pepd/cmd/peplab")
	released(t, "commands.txt", slices.Concat(commands(t, dir, "pepd"), commands(t, dir, "peplab")))
}

// jsonFields lists the paths to all that a value of type of can have, and what stands there.
func jsonFields(path string, of reflect.Type) (found []string) {
	switch kind := of.Kind(); {
	case of.Implements(reflect.TypeFor[encoding.TextMarshaler]()) || kind == reflect.String:
		return []string{path + " string"}
	case kind == reflect.Pointer:
		return jsonFields(path, of.Elem())
	case kind == reflect.Slice || kind == reflect.Array:
		return jsonFields(path+"[]", of.Elem())
	case kind == reflect.Map:
		return jsonFields(path+".*", of.Elem())
	case kind == reflect.Bool:
		return []string{path + " boolean"}
	case kind != reflect.Struct:
		return []string{path + " number"}
	}
	for field := range of.Fields() {
		switch name, _, _ := strings.Cut(field.Tag.Get("json"), ","); {
		case !field.IsExported() || name == "-":
		case name != "":
			found = append(found, jsonFields(path+"."+name, field.Type)...)
		case field.Anonymous:
			found = append(found, jsonFields(path, field.Type)...)
		default:
			found = append(found, jsonFields(path+"."+field.Name, field.Type)...)
		}
	}
	return found
}

func TestJSONFieldsStay(t *testing.T) {
	found := slices.Concat(
		jsonFields("request", reflect.TypeFor[controlsocket.Request]()),
		jsonFields("response", reflect.TypeFor[controlsocket.Response]()),
		jsonFields("benchmark", reflect.TypeFor[bench.Result]()),
	)
	for reason := range control.Meanings {
		found = append(found, "reason "+string(reason))
	}
	released(t, "json.txt", found)
}

func TestMetricNamesStay(t *testing.T) {
	var found []string
	label := regexp.MustCompile(`(\w+)="`)
	for line := range strings.Lines(metrics.Page(&control.Status{Links: make([]control.Link, 1), Queues: make([]control.Queue, 1)})) {
		if kind, ok := strings.CutPrefix(line, "# TYPE "); ok {
			found = append(found, strings.TrimSpace(kind))
		} else if name, labels, ok := strings.Cut(line, "{"); ok {
			for _, m := range label.FindAllStringSubmatch(labels, -1) {
				found = append(found, fmt.Sprintf("%s{%s}", name, m[1]))
			}
		}
	}
	released(t, "metrics.txt", found)
}
