package congestion

// A stream must fit with room to spare before it steps up, and may go a little over before it steps down.
// Otherwise it would follow each wobble of its bitrate, at the cost of a key frame.
// It goes furthest before it pauses.
const upMargin, downMargin, pauseMargin = 1.15, 0.9, 0.8

// Claim is what one stream could take of a budget.
type Claim struct {
	// Steps are its bitrates, in rising order. The first is 0, for paused.
	Steps []int
	// Step is the one that it has. Share changes it.
	Step int
	// Urgent streams get their first step before the others.
	Urgent bool
}

// Share raises the stream that would then take least, again and again, while the budget lasts.
// It returns the bits per second that it has given out.
func Share(budget int, claims []Claim) (given int) {
	steps := make([]int, len(claims))
	cost := func(i, step int) int {
		margin := downMargin
		if step > claims[i].Step {
			margin = upMargin
		} else if step == 1 {
			margin = pauseMargin
		}
		return int(margin * float64(claims[i].Steps[step]))
	}
	for {
		best, bestRank := -1, 0
		for i, claim := range claims {
			next := steps[i] + 1
			if next == len(claim.Steps) || cost(i, next)-cost(i, next-1) > budget {
				continue
			}
			rank := cost(i, next)
			if claim.Urgent && next == 1 {
				rank = 0
			}
			if best < 0 || rank < bestRank {
				best, bestRank = i, rank
			}
		}
		if best < 0 {
			break
		}
		steps[best]++
		budget -= cost(best, steps[best]) - cost(best, steps[best]-1)
	}
	for i := range claims {
		claims[i].Step = steps[i]
		given += claims[i].Steps[steps[i]]
	}
	return given
}
