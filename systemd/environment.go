package systemd

import (
	"regexp"
	"strings"
)

// A Variable is one of the environment.
type Variable struct{ Name, Value string }

var (
	// An assignment's value is quoted, and may then span lines, or is the rest of its line.
	assignment = regexp.MustCompile(`(?m)^[ \t]*([A-Za-z_]\w*)[ \t]*=[ \t]*(?:'([^'\x00]*)'|"((?:[^"\\\x00]|\\[^\x00])*)"|((?:[^\\\n\x00]|\\[^\x00])*))`)
	escaped    = regexp.MustCompile(`\\\n|\\(.)`)
	// Within double quotes, other characters keep their backslash.
	escapedInQuotes = regexp.MustCompile("\\\\\\n|\\\\([\"\\\\`$])")
)

// ParseEnvironment returns the variables of an EnvironmentFile, in order. Like systemd, it
// passes over lines that assign nothing, and expands no $.
func ParseEnvironment(text string) (variables []Variable) {
	for _, match := range assignment.FindAllStringSubmatch(text, -1) {
		value := match[2] + escapedInQuotes.ReplaceAllString(match[3], "$1") + escaped.ReplaceAllString(strings.TrimRight(match[4], " \t"), "$1")
		variables = append(variables, Variable{match[1], value})
	}
	return variables
}
