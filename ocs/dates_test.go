package ocs_test

import (
	"testing"
	"time"

	"switchboard/ocs"
)

func TestEveryFormOfADate(t *testing.T) {
	for want, forms := range map[string][]string{
		"2015-06-03 00:00:00": {"2015-06-03", "20150603", " 2015-W23-3 ", "2015w233", "2015-154", "2015154"},
		"2015-06-01 00:00:00": {"2015-W23", "2015-06"},
		"2015-06-03 13:21:58": {"2015-06-03T13:21:58Z", "2015-06-03 13:21:58", "2015-06-03T15:21:58.5+02:00", "20150603T152158+0200", "2015-W23-3T13:21:58"},
		"2021-01-03 00:00:00": {"2020-W53-7"},
		"":                    {"", "03.06.2015", "2015-02-30", "2021-W53", "2015-W00", "2015-366", "tomorrow"},
	} {
		for _, form := range forms {
			if date, ok := ocs.ParseDate(form); ok != (want != "") || (ok && date.UTC().Format(time.DateTime) != want) {
				t.Errorf("%q: %v %t, want %q", form, date, ok, want)
			}
		}
	}
}
