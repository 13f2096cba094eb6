package findings

import "testing"

func TestWhatARuleAccepts(t *testing.T) {
	stack := []Frame{
		{Function: "copyfile", File: "/usr/lib/python3.11/shutil.py", Line: 256, IsRuntime: true},
		{Function: "main.(*Store).backup", File: "/work/app/store.go", Line: 12},
		{Function: "main.main", File: "/work/main.go", Line: 3},
	}
	for written, want := range map[string]bool{
		"close:app.db": true, "close:data/*": true, "removed:app.db": false,
		"close@source:store.go": true, "close@source:app/**": true, "close@source:main.go": false, "close@source:shutil.py": false,
		"close@function:backup": true, "close@function:(*Store).back*": true, "close@function:up": false, "close@function:main.main": false,
	} {
		rule, err := ParseRule(written, "/work")
		if got := Accept([]Rule{rule}, &Finding{Kind: StrayClose, Path: "/work/data/app.db", Stack: stack}); got != want || err != nil {
			t.Errorf("%s: got %v, %v", written, got, err)
		}
	}
}

func TestRulesAreReadAsPeopleTypeThem(t *testing.T) {
	for _, text := range []string{
		"close:a#1\nforked@source:b c",
		"\ufeffclose:a#1\r\nforked@source:b c\r\n",
		"# known\r\rclose : a#1\t# for now\r  forked@source:b c  \r",
	} {
		rules, err := ParseRules([]byte(text), "/")
		if err != nil || len(rules) != 2 || rules[0].Glob != "a#1" || rules[1].Glob != "b c" {
			t.Errorf("%q: got %v, %v", text, rules, err)
		}
	}
	for _, text := range []string{"close", "close@line:3", "close:[", "c\x00l\x00", "close:gr\xf6\xdfe"} {
		if rules, err := ParseRules([]byte(text), "/"); err == nil {
			t.Errorf("%q: got %v", text, rules)
		}
	}
}
