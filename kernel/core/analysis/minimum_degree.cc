// Eliminating an unknown joins all its neighbours. The quotient graph does not store those edges:
// the pivot becomes an *element*, which lists the neighbours. An unknown that is still to be
// eliminated is a *variable*, as in the paper, and lists its elements and then its other
// neighbours.
#include "minimum_degree.h"

#include <cmath>
#include <utility>

#include "degree_lists.h"

namespace unrolled_qp::analysis {
namespace {

struct Node {
  Index start, elements, length;  // of its list, which begins with so many elements
  Index weight;   // how many unknowns a variable stands for, and 0 for any other node
  Index degree;   // a bound for a variable, the variables' weight for an element, 0 once absorbed
  Index seen_by;  // the last pivot whose element holds this variable, or meets this element
  Index outside;  // the weight of an element's variables that are not in that pivot's
  Index next_member, last_member;  // of the unknowns that a variable stands for
  Index hash, next_with_hash;
  Index listed_by;  // the last variable that had this node in its list, when it was compared
};

class QuotientGraph {
 public:
  QuotientGraph(const Graph& graph, const Flags& is_left_out)
      : nodes_(graph.size()), queue_(graph.size()) {
    lists_.reserve(2 * graph.neighbours.size());
    lists_ = graph.neighbours;
    size_t buckets = 1;
    while (buckets < nodes_.size()) buckets *= 2;
    first_with_hash_.assign(buckets, kNone);
    for (Index i = 0; i < graph.size(); ++i) {
      if (is_left_out[i]) continue;
      Index *list = lists_.data() + graph.starts[i], *end = list + graph.degree(i);
      const Index length =
          std::remove_if(list, end, [&](Index j) { return is_left_out[j]; }) - list;
      nodes_[i] = {graph.starts[i], 0, length, 1, length, kNone, 0, kNone, i, 0, kNone, kNone};
      queue_.insert(i, length);
      ++remaining_;
    }
  }

  bool is_empty() const { return remaining_ == 0; }

  // Appends the unknowns that it eliminates to `order`, and returns their entries in the factor.
  int64_t eliminate_next(Indices& order) {
    pivot_ = queue_.pop_least();
    const Index before = count(order);
    eliminate(pivot_, order);
    form_element();
    measure_other_elements();
    for (Index i : List(*this, pivot_)) {
      // A variable that has no other neighbours causes no fill.
      if (!update_list(i)) eliminate(i, order);
    }
    for (Index i : List(*this, pivot_)) merge_those_with_hash_of(i);
    finish_element();
    const int64_t width = count(order) - before;
    return width * nodes_[pivot_].degree + width * (width + 1) / 2;
  }

 private:
  struct List {
    List(QuotientGraph& graph, Index node)
        : first(graph.lists_.data() + graph.nodes_[node].start),
          last(first + graph.nodes_[node].length) {}
    Index* begin() const { return first; }
    Index* end() const { return last; }
    Index *first, *last;
  };

  void eliminate(Index variable, Indices& order) {
    for (Index i = variable; i != kNone; i = nodes_[i].next_member) order.push_back(i);
    remaining_ -= std::exchange(nodes_[variable].weight, 0);
  }

  // The pivot's element absorbs its elements, and has their variables and its own.
  void form_element() {
    Node& pivot = nodes_[pivot_];
    const Index start = count(lists_);
    const auto gather = [&](Index first, Index last) {
      for (Index p = first; p < last; ++p) {
        const Index i = lists_[p];
        if (nodes_[i].weight == 0 || std::exchange(nodes_[i].seen_by, pivot_) == pivot_) continue;
        queue_.remove(i);
        lists_.push_back(i);
      }
    };
    for (Index p = pivot.start; p < pivot.start + pivot.elements; ++p) {
      Node& element = nodes_[lists_[p]];
      if (std::exchange(element.degree, 0) > 0)
        gather(element.start, element.start + element.length);
    }
    gather(pivot.start + pivot.elements, pivot.start + pivot.length);
    pivot.start = start, pivot.length = count(lists_) - start;
  }

  // The paper's algorithm 2.
  void measure_other_elements() {
    for (Index i : List(*this, pivot_)) {
      const Node variable = nodes_[i];
      for (Index p = variable.start; p < variable.start + variable.elements; ++p) {
        Node& element = nodes_[lists_[p]];
        const bool is_first = std::exchange(element.seen_by, pivot_) != pivot_;
        element.outside = (is_first ? element.degree : element.outside) - variable.weight;
      }
    }
  }

  // Puts the pivot's element in the place of all that it covers, and bounds the degree outside it.
  // Returns whether the variable has anything else.
  bool update_list(Index i) {
    Node& variable = nodes_[i];
    Index* const list = lists_.data() + variable.start;
    const Index pivot = pivot_, elements = variable.elements, length = variable.length;
    Index kept = 0;
    int64_t degree = 0;
    uint32_t sum = 0;
    for (Index k = 0; k < elements; ++k) {
      Node& element = nodes_[list[k]];
      if (element.outside <= 0) {
        element.degree = 0;
        continue;
      }
      degree += element.outside, sum += list[k], list[kept++] = list[k];
    }
    const Index kept_elements = kept;
    for (Index k = elements; k < length; ++k) {
      const Node& other = nodes_[list[k]];
      if (other.weight == 0 || other.seen_by == pivot) continue;
      degree += other.weight, sum += list[k], list[kept++] = list[k];
    }
    if (kept == 0) return false;

    // There is room, since the list has lost the pivot or an element that the pivot absorbed.
    list[kept] = list[kept_elements], list[kept_elements] = list[0], list[0] = pivot;
    variable.elements = kept_elements + 1, variable.length = kept + 1;
    variable.degree = std::min<int64_t>(variable.degree, degree);
    variable.hash = sum & (first_with_hash_.size() - 1);
    variable.next_with_hash = std::exchange(first_with_hash_[variable.hash], i);
    return true;
  }

  // Variables with the same list stay alike until they are eliminated, so one stands for them all.
  void merge_those_with_hash_of(Index some) {
    if (nodes_[some].weight == 0) return;
    Index i = std::exchange(first_with_hash_[nodes_[some].hash], kNone);
    for (; i != kNone && nodes_[i].next_with_hash != kNone; i = nodes_[i].next_with_hash) {
      Node& variable = nodes_[i];
      if (variable.weight == 0) continue;
      ++comparisons_;
      for (Index k : List(*this, i)) nodes_[k].listed_by = comparisons_;
      const auto is_listed = [&](Index k) { return nodes_[k].listed_by == comparisons_; };
      for (Index j = variable.next_with_hash; j != kNone; j = nodes_[j].next_with_hash) {
        Node& other = nodes_[j];
        const List list(*this, j);
        if (other.weight == 0 || other.length != variable.length) continue;
        if (!std::all_of(list.begin(), list.end(), is_listed)) continue;
        variable.weight += std::exchange(other.weight, 0);
        nodes_[std::exchange(variable.last_member, other.last_member)].next_member = j;
      }
    }
  }

  // Drops the variables that have gone, and queues the others by the paper's equation 4.
  void finish_element() {
    Node& pivot = nodes_[pivot_];
    const List all(*this, pivot_);
    const auto has_gone = [&](Index i) { return nodes_[i].weight == 0; };
    pivot.length = std::remove_if(all.begin(), all.end(), has_gone) - all.begin();
    lists_.resize(pivot.start + pivot.length);
    pivot.degree = 0;
    for (Index i : List(*this, pivot_)) pivot.degree += nodes_[i].weight;
    for (Index i : List(*this, pivot_)) {
      Node& variable = nodes_[i];
      variable.degree = std::min(variable.degree + pivot.degree, remaining_) - variable.weight;
      queue_.insert(i, variable.degree);
    }
  }

  std::vector<Node> nodes_;
  Indices lists_;  // a variable's list never grows, and each element's is appended
  Indices first_with_hash_;
  DegreeLists queue_;
  Index remaining_ = 0, pivot_ = kNone, comparisons_ = 0;
};

}  // namespace

std::optional<Indices> minimum_degree(const Graph& graph, int64_t most_entries) {
  // A dense unknown would be scanned once for each of its neighbours. It comes last anyway.
  const double most_neighbours = std::max(16.0, 10 * std::sqrt(graph.size()));
  Flags is_dense(graph.size());
  Indices order, dense;
  order.reserve(graph.size());
  for (Index i = 0; i < graph.size(); ++i) {
    is_dense[i] = graph.degree(i) > most_neighbours;
    if (is_dense[i]) dense.push_back(i);
  }

  int64_t entries = 0;
  for (QuotientGraph rest(graph, is_dense); !rest.is_empty();) {
    entries += rest.eliminate_next(order);
    if (entries > most_entries) return std::nullopt;
  }
  for (Index i : sorted_by(dense, graph.size(), [&](Index i) { return graph.degree(i); }))
    order.push_back(i);
  return order;
}

}  // namespace unrolled_qp::analysis
