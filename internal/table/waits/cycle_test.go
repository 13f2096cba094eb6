package waits

import (
	"strings"
	"testing"
)

func TestFindPath(t *testing.T) {
	for graph, want := range map[string]string{
		"aa": "aa", "ab bc": "", "ab bc cb": "", "ab ac bd da ca": "ac ca", "ab bc cd da": "ab bc cd da",
	} {
		asked := map[byte]int{}
		way, _ := findPath(byte('a'), 'a', func(from byte) (edges []graphEdge[byte, string], _ error) {
			if asked[from]++; asked[from] > 1 {
				t.Errorf("%s: asked twice about %c", graph, from)
			}
			for edge := range strings.FieldsSeq(graph) {
				if edge[0] == from {
					edges = append(edges, graphEdge[byte, string]{edge[1], edge})
				}
			}
			return edges, nil
		})
		if got := strings.Join(way, " "); got != want {
			t.Errorf("%s: got %q, want %q", graph, got, want)
		}
	}
}
