// Package failure tells what went wrong at run time from a caller's mistake.
// A failure is exit status 1, or a 503. Any other error is exit status 2, or a 4xx.
package failure

import "errors"

type failure struct{ error }

// Of marks an error as a failure. It keeps nil.
func Of(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

// Is reports a marked error.
func Is(err error) bool {
	_, marked := errors.AsType[failure](err)
	return marked
}
