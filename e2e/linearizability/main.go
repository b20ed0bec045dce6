// Command linearizability checks a history of reads and writes with Porcupine.
//
// It reads a JSON array of operations from standard input, and fails unless each key behaved as one register.
package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

const patience = time.Minute

// An operation is a read or a write. No value is written twice, and every key starts as 0.
type operation struct {
	Key     string `json:"key"`
	IsWrite bool   `json:"isWrite"`
	Value   uint64 `json:"value"`
	Called  int64  `json:"called"`
	// Returned is absent for a write whose outcome is unknown.
	Returned *int64 `json:"returned"`
}

var register = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		op := input.(operation)
		return op.IsWrite || op.Value == state, op.Value
	},
}

// byKey splits the history. A write whose outcome is unknown and which nobody read can always come last, so it is
// left out: each would double the search.
func byKey(history []operation) map[string][]porcupine.Operation {
	read := map[uint64]bool{}
	for _, op := range history {
		read[op.Value] = read[op.Value] || !op.IsWrite
	}
	keys := map[string][]porcupine.Operation{}
	for _, op := range history {
		returned := int64(math.MaxInt64)
		if op.Returned != nil {
			returned = *op.Returned
		} else if !read[op.Value] {
			continue
		}
		keys[op.Key] = append(keys[op.Key], porcupine.Operation{Input: op, Call: op.Called, Return: returned})
	}
	return keys
}

func main() {
	var history []operation
	if err := json.NewDecoder(os.Stdin).Decode(&history); err != nil {
		fmt.Fprintln(os.Stderr, "cannot read the history:", err)
		os.Exit(2)
	}
	keys := byKey(history)
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		switch porcupine.CheckOperationsTimeout(register, keys[key], patience) {
		case porcupine.Illegal:
			fmt.Printf("the history of %s is not linearizable\n", key)
			os.Exit(1)
		case porcupine.Unknown:
			fmt.Printf("the history of %s could not be decided in %v\n", key, patience)
			os.Exit(2)
		}
	}
	fmt.Printf("all %d operations are linearizable\n", len(history))
}
