package waits

import "slices"

// graphEdge leads to a node, for a reason.
type graphEdge[Node comparable, Reason any] struct {
	To  Node
	Why Reason
}

// findPath returns the reasons along the shortest way of at least one edge from
// start to goal, or nil. For a cycle, the two are the same node. It asks for each node's edges at most once.
func findPath[Node comparable, Reason any](start, goal Node, edges func(Node) ([]graphEdge[Node, Reason], error)) ([]Reason, error) {
	var came map[Node]graphEdge[Node, Reason] // each edge is reversed
	for todo := []Node{start}; len(todo) > 0; todo = todo[1:] {
		from := todo[0]
		out, err := edges(from)
		if err != nil {
			return nil, err
		}
		for _, edge := range out {
			if edge.To == goal {
				way := []Reason{edge.Why}
				for at := from; at != start; at = came[at].To {
					way = append(way, came[at].Why)
				}
				slices.Reverse(way)
				return way, nil
			}
			if _, seen := came[edge.To]; !seen && edge.To != start {
				if came == nil {
					came = map[Node]graphEdge[Node, Reason]{}
				}
				came[edge.To] = graphEdge[Node, Reason]{from, edge.Why}
				todo = append(todo, edge.To)
			}
		}
	}
	return nil, nil
}
