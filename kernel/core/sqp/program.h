// A nonlinear program's structure and functions, as nonlinear/tape/program.py packs them.
//
// It has two blocks: the stages, of which there may be none, and the last state. In each vector, a
// variable, row or matrix entry of the stages has its values for all of them side by side.
#pragma once

#include <array>
#include <cstring>

#include "../linalg/table_reader.h"

namespace unrolled_qp::sqp {

using Index = int64_t;

struct Table {
  const int32_t* data;
  Index size;

  static Table read(TableReader& tables) {
    const int32_t* data = tables.take_any();
    return {data, TableReader::length_of(data)};
  }

  Index operator[](Index i) const { return data[i]; }
  const int32_t* begin() const { return data; }
  const int32_t* end() const { return data + size; }
};

template <typename Numbers>
Numbers read_numbers(TableReader& tables) {
  Numbers numbers;
  std::memcpy(&numbers, tables.take_numbers(sizeof numbers / sizeof(int32_t)), sizeof numbers);
  return numbers;
}

struct Tape {
  Index registers;
  Table instructions;

  static Tape read(TableReader& tables) { return {*tables.take_numbers(1), Table::read(tables)}; }
};

// The stored positions of a block's matrix. Entry e has its values at `first + e * stages`.
struct Entries {
  Index first;
  Table rows, columns;

  static Entries read(TableReader& tables) {
    return {*tables.take_numbers(1), Table::read(tables), Table::read(tables)};
  }

  Index size() const { return rows.size; }
};

struct Block {
  Index stages;
  Index width;            // the variables of its own, which the next stage's state follows
  Index penalised;        // its first rows, which the dynamics follow
  Table variables, rows;  // where each starts in a vector
  Entries jacobian;       // by rows
  Tape values;

  static Block read(TableReader& tables) {
    const auto [stages, width, penalised] = read_numbers<std::array<int32_t, 3>>(tables);
    return {stages,
            width,
            penalised,
            Table::read(tables),
            Table::read(tables),
            Entries::read(tables),
            Tape::read(tables)};
  }
};

// A block's Hessian is dense within each group of variables that it couples. The entries are the
// groups' lower triangles, by rows.
struct BlockHessian {
  Table group_sizes;
  Entries entries;
  Tape tape;

  static BlockHessian read(TableReader& tables) {
    return {Table::read(tables), Entries::read(tables), Tape::read(tables)};
  }
};

constexpr int kStages = 0, kLast = 1;

struct Hessian {
  BlockHessian blocks[2];

  static Hessian read(TableReader& tables) {
    return {{BlockHessian::read(tables), BlockHessian::read(tables)}};
  }

  Index stored() const { return blocks[kLast].entries.first + blocks[kLast].entries.size(); }
};

struct Settings {
  int32_t function_data, is_exact, is_real_time;
  int32_t hidden_units, budget, patience, fallback_patience, qp_max_iter;  // of the QP solver
};

struct Program {
  Settings settings;
  // For each variable, row and stored entry in the caller's and the subproblem's order, its place.
  Table variables, rows, of_P, of_C;
  Block blocks[2];
  // The tapes of `for_steps` also give the values and first derivatives.
  Hessian for_steps, of_cost, exact;

  static Program read(TableReader& tables) {
    Program program{read_numbers<Settings>(tables),
                    Table::read(tables),
                    Table::read(tables),
                    Table::read(tables),
                    Table::read(tables),
                    {Block::read(tables), Block::read(tables)},
                    Hessian::read(tables)};
    const Hessian other = Hessian::read(tables);
    program.of_cost = program.settings.is_exact ? other : program.for_steps;
    program.exact = program.settings.is_exact ? program.for_steps : other;
    return program;
  }

  Index horizon() const { return blocks[kStages].stages; }
  Index states() const { return blocks[kLast].width; }

  // The first row of the dynamics, and the one after their last.
  std::pair<Index, Index> dynamics() const {
    const Index first = horizon() ? blocks[kStages].rows[blocks[kStages].penalised] : 0;
    return {first, first + horizon() * states()};
  }

  Index stored_in_C() const { return of_C.size; }
};

}  // namespace unrolled_qp::sqp
