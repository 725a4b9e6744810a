package systemd

import (
	"slices"
	"strings"
	"testing"
)

const someEnvironment = `# A=comment
 PLAIN = two words 
SINGLE='a "b" $c\'
DOUBLE="one
\"two\" \n"
JOINED=a\
b\ c
export NOT=this
EMPTY=
`

func TestParseEnvironment(t *testing.T) {
	want := []Variable{{"PLAIN", "two words"}, {"SINGLE", `a "b" $c\`}, {"DOUBLE", "one\n\"two\" \\n"}, {"JOINED", "ab c"}, {"EMPTY", ""}}
	if got := ParseEnvironment(someEnvironment); !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func FuzzParseEnvironment(f *testing.F) {
	f.Add(someEnvironment)
	f.Fuzz(func(t *testing.T, text string) {
		for _, v := range ParseEnvironment(text) {
			if v.Name == "" || strings.ContainsAny(v.Name, "= \n") || strings.Contains(v.Value, "\x00") {
				t.Fatalf("%q cannot be set", v)
			}
		}
	})
}
