// The smoothed gradient G = P2 P1 B, its transpose, and G^T D G, in passes over the cells.
// Between two passes, the caller adds up the rows of the domains that ranks share.
//
// DIM, VERTICES, PIECES, POINTS: the sizes of a cell
// STORED: the number of pieces with geometry of their own; 1 on a simplex
// OVERLAP: the fraction of each piece in the part of the cell around each point
// BASIS: the shape functions at the points
// Macros of jet.h: the layout of a strain or stress

#include "jet.h"

static const double overlap[POINTS][PIECES] = OVERLAP;
static const double basis[POINTS][VERTICES] = BASIS;

#define GRADIENTS ((VERTICES - 1) * DIM * STORED)
#define OWN(piece) (STORED == 1 ? 0 : (piece))
#define NODE(n) (BS * (int64_t)cells[c * VERTICES + (n)])

// Add the integral of the strain of u over each piece to its domain.
void sum_strains(int32_t num_cells, const int32_t* cells, const int32_t* domains,
                 const double* gradients, const double* u, double* strains)
{
  for (int64_t c = 0; c < num_cells; ++c)
  {
    const double(*gradient)[DIM][STORED] = (const void*)(gradients + c * GRADIENTS);
    double sums[SLOTS][STORED] = {{0}};
    FOR(n, VERTICES - 1) FOR(a, BS)
    {
      const double step = u[NODE(n + 1) + a] - u[NODE(0) + a];
      FOR(i, DIM) for (int p = 0; p < STORED; ++p)
        sums[slots[a][i]][p] += step * gradient[n][i][p];
    }
    int32_t domain[PIECES];
    FOR(p, PIECES) domain[p] = domains[c * PIECES + p];
    FOR(p, PIECES)
    {
      jet strain = {0};
      FOR(s, SLOTS) strain[s] = sums[s][OWN(p)];
      ((jet*)strains)[domain[p]] += strain;
    }
  }
}

// The transpose of sum_strains: add the nodal forces of the stresses in the domains to f.
void spread_stresses(int32_t num_cells, const int32_t* cells, const int32_t* domains,
                     const double* gradients, const double* stresses, double* f)
{
  for (int64_t c = 0; c < num_cells; ++c)
  {
    const double(*gradient)[DIM][STORED] = (const void*)(gradients + c * GRADIENTS);
    jet stress[STORED] = {{0}};
    FOR(p, PIECES) stress[OWN(p)] += ((const jet*)stresses)[domains[c * PIECES + p]];
    double force[VERTICES][BS] = {{0}};
    FOR(n, VERTICES - 1) FOR(a, BS)
    {
      FOR(i, DIM) FOR(p, STORED) force[n + 1][a] += stress[p][slots[a][i]] * gradient[n][i][p];
      force[0][a] -= force[n + 1][a];
    }
    FOR(n, VERTICES) FOR(a, BS) f[NODE(n) + a] += force[n][a];
  }
}

// A cell as the passes between domains and points see it.
typedef struct
{
  int32_t domain[PIECES];
  double scale[PIECES];   // 1 / measure of the domain
  double measure[PIECES]; // of the piece
  double weight[POINTS];
} view;

INLINE view look(int64_t c, const int32_t* domains, const double* scales, const double* measures)
{
  view cell = {0};
  FOR(p, PIECES)
  {
    cell.domain[p] = domains[c * PIECES + p];
    cell.scale[p] = scales[cell.domain[p]];
    cell.measure[p] = measures[c * STORED + OWN(p)];
    FOR(k, POINTS) if (overlap[k][p] != 0) cell.weight[k] += overlap[k][p] * cell.measure[p];
  }
  return cell;
}

// The integral of the smoothed strain (and of u) over the part around each point.
INLINE void gather(int64_t c, const view* cell, const int32_t* cells, const double* strains,
                   const double* u, jet integrals[POINTS])
{
  FOR(k, POINTS) integrals[k] = ZERO;
  FOR(p, PIECES)
  {
    const jet strain = cell->measure[p] * cell->scale[p] * ((const jet*)strains)[cell->domain[p]];
    FOR(k, POINTS) if (overlap[k][p] != 0) integrals[k] += overlap[k][p] * strain;
  }
  if (VALUES)
    FOR(k, POINTS) FOR(a, BS) for (int n = 0; n < VERTICES; ++n)
      integrals[k][slots[a][JET - 1]] += cell->weight[k] * basis[k][n] * u[NODE(n) + a];
}

// The transpose of gather.
INLINE void scatter(int64_t c, const view* cell, const int32_t* cells, const jet stress[POINTS],
                    double* stresses, double* f)
{
  FOR(p, PIECES)
  {
    jet sum = ZERO;
    FOR(k, POINTS) if (overlap[k][p] != 0) sum += overlap[k][p] * stress[k];
    ((jet*)stresses)[cell->domain[p]] += cell->measure[p] * cell->scale[p] * sum;
  }
  if (VALUES)
    FOR(k, POINTS) FOR(a, BS) for (int n = 0; n < VERTICES; ++n)
      f[NODE(n) + a] += cell->weight[k] * basis[k][n] * stress[k][slots[a][JET - 1]];
}

// Take the strains to the points, multiply by the tangent, and add the result to `stresses`.
// `tangents` holds columns; cell c starts at matrix `index[c]` and goes on by `stride` a point.
void apply_tangent(int32_t num_cells, const int32_t* cells, const int32_t* domains,
                   const double* scales, const double* measures, const double* tangents,
                   const int32_t* index, int32_t stride, const double* strains, const double* u,
                   double* stresses, double* f)
{
  for (int64_t c = 0; c < num_cells; ++c)
  {
    const view cell = look(c, domains, scales, measures);
    jet integrals[POINTS], stress[POINTS];
    gather(c, &cell, cells, strains, u, integrals);
    FOR(k, POINTS)
    {
      const double* D = tangents + ((int64_t)index[c] + k * stride) * SLOTS * SLOTS;
      stress[k] = ZERO;
      FOR(s, SLOTS) stress[k] += integrals[k][s] * *(const jet*)(D + s * SLOTS);
      stress[k] *= 1 / cell.weight[STORED == 1 ? 0 : k];
    }
    scatter(c, &cell, cells, stress, stresses, f);
  }
}

// Fill `values` (cells, POINTS, SLOTS) with the smoothed strain.
void to_points(int32_t num_cells, const int32_t* cells, const int32_t* domains,
               const double* scales, const double* measures, const double* strains,
               const double* u, double* values)
{
  for (int64_t c = 0; c < num_cells; ++c)
  {
    const view cell = look(c, domains, scales, measures);
    jet integrals[POINTS];
    gather(c, &cell, cells, strains, u, integrals);
    FOR(k, POINTS)
    {
      const jet mean = integrals[k] / cell.weight[k];
      memcpy(values + (c * POINTS + k) * SLOTS, &mean, SLOTS * sizeof(double));
    }
  }
}

// Add the stress `values` (cells, POINTS, SLOTS) to `stresses`.
void from_points(int32_t num_cells, const int32_t* cells, const int32_t* domains,
                 const double* scales, const double* measures, const double* values,
                 double* stresses, double* f)
{
  for (int64_t c = 0; c < num_cells; ++c)
  {
    const view cell = look(c, domains, scales, measures);
    jet stress[POINTS] = {{0}};
    FOR(k, POINTS) memcpy(stress + k, values + (c * POINTS + k) * SLOTS, SLOTS * sizeof(double));
    scatter(c, &cell, cells, stress, stresses, f);
  }
}
