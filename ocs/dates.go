package ocs

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

var weekDate = regexp.MustCompile(`^(\d{4})-?W(\d\d)(?:-?([1-7]))?(T.*)?$`)

// ParseDate reads any ISO 8601 date, with or without a time. No zone means UTC.
func ParseDate(text string) (date time.Time, ok bool) {
	text = strings.Replace(strings.ToUpper(strings.TrimSpace(text)), " ", "T", 1)
	if parts := weekDate.FindStringSubmatch(text); parts != nil {
		year, _ := strconv.Atoi(parts[1])
		week, _ := strconv.Atoi(parts[2])
		weekday, _ := strconv.Atoi(parts[3])
		fourth := time.Date(year, time.January, 4, 0, 0, 0, 0, time.UTC) // always in week 1
		day := fourth.AddDate(0, 0, 7*(week-1)+max(weekday-1, 0)-(int(fourth.Weekday())+6)%7)
		if inYear, _ := day.ISOWeek(); inYear != year {
			return date, false
		}
		text = day.Format(time.DateOnly) + parts[4]
	}
	for _, day := range []string{"2006-01-02", "20060102", "2006-002", "2006002", "2006-01"} {
		for _, clock := range []string{"", "T15:04:05", "T150405", "T15:04", "T1504", "T15"} {
			for _, zone := range []string{"", "Z07:00", "Z0700", "Z07"} {
				if date, err := time.Parse(day+clock+zone, text); err == nil {
					return date, date.UTC().Year() >= 0 && date.UTC().Year() <= 9999 // else it could not be written out
				}
			}
		}
	}
	return date, false
}
