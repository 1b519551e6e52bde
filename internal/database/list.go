package database

import "encoding/json"

// List makes one argument of many values, so that one statement can do the work of thousands.
func List[T string | int64](values []T) string {
	encoded, _ := json.Marshal(append([]T{}, values...)) // strings and numbers cannot fail
	return string(encoded)
}

// InTexts follows a column, for a placeholder that holds a List of strings.
func (q *Queries) InTexts(placeholder string) string { return q.in("value", placeholder) }

// InNumbers is InTexts for a List of numbers.
func (q *Queries) InNumbers(placeholder string) string {
	return q.in("CAST(value AS BIGINT)", placeholder)
}

func (q *Queries) in(element, placeholder string) string {
	if q.db.postgres != nil { // as a join, it may be planned as a loop within a loop
		return " = ANY (ARRAY(SELECT " + element + " FROM json_array_elements_text(" + placeholder + "::text::json)))"
	}
	return " IN (SELECT " + element + " FROM json_each(" + placeholder + "))"
}
