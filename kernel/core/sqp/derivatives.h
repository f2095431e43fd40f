// The Hessian H and the constraints' Jacobian C, and their products with vectors.
#pragma once

#include "values.h"

namespace unrolled_qp::sqp {

// What a product takes for each term.
struct Signed {
  static double of(double entry, double factor) { return entry * factor; }
};
struct Absolute {
  static double of(double entry, double factor) { return abs(entry * factor); }
};
struct Squared {
  static double of(double entry, double factor) { return entry * entry * factor; }
};

// A view of values that live elsewhere.
struct Derivatives {
  const Program& program;
  const Hessian& pattern;
  const Values &H, &C;

  template <typename Term = Signed>
  Values Hx(const Values& x) const {
    Values product = filled(x.size(), 0);
    for (int b : {kStages, kLast}) {
      const Block& block = program.blocks[b];
      const Entries& entries = pattern.blocks[b].entries;
      for (Index e = 0; e < entries.size(); ++e) {
        const Index i = block.variables[entries.rows[e]], j = block.variables[entries.columns[e]];
        const double* values = H.data() + entries.first + e * block.stages;
        add<Term>(block.stages, values, x.data() + j, product.data() + i);
        if (i != j) add<Term>(block.stages, values, x.data() + i, product.data() + j);
      }
    }
    return product;
  }

  template <typename Term = Signed>
  Values Cx(const Values& x) const {
    Values product = filled(program.rows.size, 0);
    each_in_C([&](Index stages, const double* values, Index row, Index column) {
      add<Term>(stages, values, x.data() + column, product.data() + row);
    });
    return product;
  }

  template <typename Term = Signed>
  Values Ctv(const Values& v) const {
    Values product = filled(program.variables.size, 0);
    each_in_C([&](Index stages, const double* values, Index row, Index column) {
      add<Term>(stages, values, v.data() + row, product.data() + column);
    });
    return product;
  }

  template <typename Visit>
  void each_in_C(Visit visit) const {
    for (const Block& block : program.blocks) {
      const Entries& entries = block.jacobian;
      for (Index e = 0; e < entries.size(); ++e) {
        visit(block.stages, C.data() + entries.first + e * block.stages,
              block.rows[entries.rows[e]], block.variables[entries.columns[e]]);
      }
    }
  }

  template <typename Term>
  static void add(Index count, const double* entries, const double* factors,
                  double* __restrict to) {
    for (Index t = 0; t < count; ++t) to[t] += Term::of(entries[t], factors[t]);
  }
};

}  // namespace unrolled_qp::sqp
