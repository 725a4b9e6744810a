package main

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"rackcache/frontends/auth/textfile"
)

// An assignment is one key of a file. Its values are text, as a flag's would be.
type assignment struct {
	name   string // with dashes, even if it was written with underscores
	values []string
	isList bool
	line   int
}

// parseSettings starts its errors with the line.
func parseSettings(text string) (found []assignment, err error) {
	if fault, ok := errors.AsType[*toml.DecodeError](toml.Unmarshal([]byte(text), &struct{}{})); ok {
		line, _ := fault.Position()
		return nil, fmt.Errorf("%d: %s%s", line, strings.TrimPrefix(fault.Error(), "toml: "), hint(text, line))
	}
	var parser unstable.Parser
	for parser.Reset([]byte(text)); parser.NextExpression(); {
		expression := parser.Expression()
		var a assignment
		var parts []string
		for key := expression.Key(); key.Next(); {
			parts, a.line = append(parts, string(key.Node().Data)), parser.Shape(key.Node().Raw).Start.Line
		}
		if expression.Kind != unstable.KeyValue {
			return nil, fmt.Errorf("%d: the file has no sections; remove [%s]", a.line, strings.Join(parts, "."))
		}
		a.name = strings.ReplaceAll(strings.Join(parts, "."), "_", "-")
		if !a.read(expression.Value()) {
			return nil, fmt.Errorf("%d: %s takes text, a number, true, false, or a list of those", a.line, a.name)
		}
		if slices.ContainsFunc(found, func(earlier assignment) bool { return earlier.name == a.name }) {
			return nil, fmt.Errorf("%d: %s is set twice", a.line, a.name)
		}
		found = append(found, a)
	}
	return found, parser.Error()
}

func (a *assignment) read(value *unstable.Node) (plain bool) {
	switch {
	case value.Kind == unstable.Array && !a.isList:
		a.isList, plain = true, true
		for item := value.Children(); item.Next(); {
			plain = plain && a.read(item.Node())
		}
		return plain
	case value.Kind == unstable.Array || value.Kind == unstable.InlineTable:
		return false
	case value.Kind == unstable.Integer:
		a.values = append(a.values, strings.ReplaceAll(string(value.Data), "_", ""))
	default:
		a.values = append(a.values, string(value.Data))
	}
	return true
}

var yamlKey = regexp.MustCompile(`^\s*[\w-]+:(\s|$)|^---`)

// hint names the likeliest cause of a syntax error. It repeats no value, which may be a secret.
func hint(text string, number int) string {
	lines := strings.Split(text, "\n")
	line := lines[min(max(number, 1), len(lines))-1]
	_, value, assigns := strings.Cut(line, "=")
	switch {
	case strings.ContainsAny(line, "“”‘’"):
		return `; the line has typographic quotes, where plain ones (") are needed`
	case strings.ContainsFunc(line, func(c rune) bool { return c > unicode.MaxASCII && (unicode.IsSpace(c) || !unicode.IsGraphic(c)) }):
		return "; the line has an invisible character, such as a non-breaking space"
	case yamlKey.MatchString(line):
		return `; the file is TOML and not YAML, so a line is key = "value"`
	case !assigns:
		return `; a line is key = "value"`
	case strings.TrimSpace(value) == "":
		return "; the value is missing, so write one or remove the line"
	case !strings.ContainsAny(value, `"'`):
		return `; a size, a time, a path or an address goes in quotes, as in memory = "4GiB"`
	}
	return ""
}

// A settingsFile gives kong the values of the flags that nothing else has set.
type settingsFile map[string]assignment

func loadSettingsFile(path string, flags []*kong.Flag) (settingsFile, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	assignments, err := parseSettings(text)
	if err != nil {
		return nil, fmt.Errorf("%s:%w", path, err)
	}
	file := settingsFile{}
	for _, a := range assignments {
		if err := a.check(flags); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, a.line, err)
		}
		file[a.name] = a
	}
	return file, nil
}

func (a assignment) check(flags []*kong.Flag) error {
	names := make([]string, len(flags))
	for i, flag := range flags {
		names[i] = flag.Name
	}
	i := slices.Index(names, a.name)
	if advice := bazelRemoteAdvice(a.name); i < 0 && advice != "" {
		return fmt.Errorf("there is no setting %q: %s", a.name, advice)
	} else if i < 0 {
		return fmt.Errorf("there is no setting %q; the nearest is %q", a.name, nearest(a.name, names))
	}
	flag := flags[i]
	if a.isList && !repeats(flag) {
		return fmt.Errorf("%s takes one value, not a list", a.name)
	}
	for _, value := range a.values {
		token := kong.Token{Type: kong.FlagValueToken, Value: value}
		if repeats(flag) {
			token.Value = joinValues([]string{value}, flag)
		}
		target := reflect.New(flag.Target.Type()).Elem()
		if target.Kind() == reflect.Pointer {
			target.Set(reflect.New(target.Type().Elem()))
		}
		if err := flag.Mapper.Decode(&kong.DecodeContext{Value: flag.Value, Scan: kong.ScanFromTokens(token)}, target); err != nil {
			if choices := strings.Split(flag.PlaceHolder, "|"); len(choices) > 1 {
				return fmt.Errorf("%s: %w; the nearest is %q", a.name, err, nearest(value, choices))
			}
			return fmt.Errorf("%s: %w", a.name, err)
		}
	}
	return nil
}

// repeats is kong's IsSlice, but for a slice type with a name too.
func repeats(flag *kong.Flag) bool { return flag.Target.Kind() == reflect.Slice }

// joinValues writes a list as the flag's variable would hold it.
func joinValues(values []string, flag *kong.Flag) string {
	if flag.Tag.Sep == -1 {
		return strings.Join(values, "\n")
	}
	if _, splitsItself := flag.Target.Addr().Interface().(kong.MapperValue); splitsItself {
		return strings.Join(values, ",")
	}
	return kong.JoinEscaped(values, flag.Tag.Sep)
}

func nearest(typed string, valid []string) string {
	distance := func(to string) int {
		return levenshtein.ComputeDistance(strings.ToLower(typed[:min(len(typed), 100)]), strings.ToLower(to))
	}
	return slices.MinFunc(valid, func(a, b string) int { return distance(a) - distance(b) })
}

func (settingsFile) Validate(*kong.Application) error { return nil }

func (f settingsFile) Resolve(_ *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	a, found := f[flag.Name]
	if !found || slices.ContainsFunc(flag.Envs, func(name string) bool { return os.Getenv(name) != "" }) {
		return nil, nil
	}
	if repeats(flag) {
		return joinValues(a.values, flag), nil
	}
	return a.values[0], nil
}

// withSetting returns a file's text with one key set to a TOML literal, or removed
// if that is empty. Comments and all other lines stay.
func withSetting(text, name, value string) (string, error) {
	assignments, err := parseSettings(text)
	if err != nil {
		return "", err
	}
	lines := strings.Split(strings.TrimRight(text, "\n"), "\n")
	start, end := len(lines), len(lines)
	if i := slices.IndexFunc(assignments, func(a assignment) bool { return a.name == name }); i >= 0 {
		start = assignments[i].line - 1
		for end = start + 1; end < len(lines); end++ { // A list may span lines.
			if _, err := parseSettings(strings.Join(lines[start:end], "\n")); err == nil {
				break
			}
		}
	}
	if lines = slices.Delete(lines, start, end); value != "" {
		lines = slices.Insert(lines, start, name+" = "+value)
	}
	return strings.Join(lines, "\n") + "\n", nil
}
