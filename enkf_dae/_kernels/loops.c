/* The loops. Each is the twin of the Python function of the same name, which says what it means. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "loops.h"

#define LOOP(name) static void name(const Operands *o)
#define SIZE(letter) (o->size[letter - 'a'])
#define EACH(index, letter) for (ptrdiff_t index = 0, index##_end = SIZE(letter); index < index##_end; index++)
/* Operand i: the whole of it, its value if it is a number, and its part for member j. */
#define ALL(i) (o->data[i])
#define NUMBER(i) (*o->data[i])
#define ROW(i, j) (o->data[i] + (j) * o->stride[i])

/* Independent partial sums let the compiler use vector instructions without reordering any of them. */
#define LANES 4
#define SUM(total, count, term)                                                              \
    do {                                                                                     \
        double part[LANES] = {0};                                                            \
        ptrdiff_t k = 0, last = (count);                                                     \
        for (ptrdiff_t base = 0; base + LANES <= last; base += LANES)                        \
            for (int lane = 0; lane < LANES; lane++) k = base + lane, part[lane] += (term);  \
        for (k = last - last % LANES; k < last; k++) part[0] += (term);                      \
        total = (part[0] + part[1]) + (part[2] + part[3]);                                   \
    } while (0)

static inline double dot(const double *a, const double *b, ptrdiff_t count) {
    double total;
    SUM(total, count, a[k] * b[k]);
    return total;
}

/* As in NumPy, NaN wins. */
static inline double larger(double a, double b) { return a > b || a != a ? a : b; }
static inline double smaller(double a, double b) { return a < b || a != a ? a : b; }

/* The rows of a product's right factor are contiguous; the left one may be transposed. */
typedef struct {
    const double *left, *right;
    ptrdiff_t down, across, right_down, rows, depth, columns;
    double scale, *out;
} Product;

/* Beyond these many multiplications, entry by entry or in tiles, BLAS is worth its overhead. */
#define TINY_PRODUCT 600
#define SMALL_PRODUCT 30000

static void multiply_entries(Product p) {
    for (ptrdiff_t i = 0; i < p.rows; i++)
        for (ptrdiff_t n = 0; n < p.columns; n++) {
            double sum = 0;
            for (ptrdiff_t k = 0; k < p.depth; k++)
                sum += p.left[i * p.down + k * p.across] * p.right[k * p.right_down + n];
            p.out[i * p.columns + n] = p.scale * sum;
        }
}

#if defined(__x86_64__) && defined(__GNUC__)
#define VECTORISED __attribute__((target("avx2,fma")))
#define ALWAYS_INLINE __attribute__((always_inline))
#define has_vectors() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define TALL 4
#define WIDE 8
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));

static int has_tiles(ptrdiff_t rows, ptrdiff_t columns) { return rows >= TALL && columns >= WIDE && has_vectors(); }

/* A tile's sums fit in the registers. The last tile in each direction overlaps the one before it. */
VECTORISED static void multiply_tiles(Product p) {
    for (ptrdiff_t top = 0; top < p.rows; top += TALL)
        for (ptrdiff_t first = 0; first < p.columns; first += WIDE) {
            ptrdiff_t i = top + TALL > p.rows ? p.rows - TALL : top;
            ptrdiff_t n = first + WIDE > p.columns ? p.columns - WIDE : first;
            Lanes sums[TALL][2] = {0};
            for (ptrdiff_t k = 0; k < p.depth; k++) {
                const Lanes *right = (const Lanes *)(p.right + k * p.right_down + n);
                for (int a = 0; a < TALL; a++) {
                    double left = p.left[(i + a) * p.down + k * p.across];
                    sums[a][0] += left * right[0], sums[a][1] += left * right[1];
                }
            }
            for (int a = 0; a < TALL; a++) {
                Lanes *out = (Lanes *)(p.out + (i + a) * p.columns + n);
                out[0] = p.scale * sums[a][0], out[1] = p.scale * sums[a][1];
            }
        }
}
#else
#define VECTORISED
#define ALWAYS_INLINE
#define has_vectors() 0
#define has_tiles(rows, columns) 0
#define multiply_tiles multiply_entries
#endif

static void multiply(Product p) { (has_tiles(p.rows, p.columns) ? multiply_tiles : multiply_entries)(p); }

static int is_small_product(const Operands *o) {
    ptrdiff_t r = SIZE('r'), rows = SIZE('j') ? SIZE('j') : SIZE('k') * SIZE('m');
    return rows * r <= (has_tiles(rows, r) ? SMALL_PRODUCT : TINY_PRODUCT) / r;
}

LOOP(times_square) {
    ptrdiff_t r = SIZE('r');
    multiply((Product){ALL(0), ALL(1), o->stride[0], 1, r, SIZE('j'), r, r, 1.0, ALL(2)});
}

LOOP(times_each) {
    ptrdiff_t r = SIZE('r');
    multiply((Product){ALL(0), ALL(1), r, 1, r, SIZE('k') * SIZE('m'), r, r, 1.0, ALL(2)});
}

LOOP(mean_outer_product) {
    ptrdiff_t r = SIZE('r'), down = o->stride[0];
    multiply((Product){ALL(0), ALL(0), 1, down, down, r, SIZE('j'), r, 1.0 / SIZE('j'), ALL(1)});
}

LOOP(along) {
    EACH(j, 'j') EACH(i, 'm') ROW(2, j)[i] = dot(ROW(0, j) + i * SIZE('r'), ROW(1, j), SIZE('r'));
}

LOOP(combine) {
    EACH(j, 'j') {
        const double *weights = ROW(0, j), *normals = ROW(1, j);
        double *out = ROW(2, j), first = weights[0];
        EACH(k, 'r') out[k] = first * normals[k];
        for (ptrdiff_t i = 1; i < SIZE('m'); i++) EACH(k, 'r') out[k] += weights[i] * normals[i * k_end + k];
    }
}

LOOP(velocity) {
    double factor = NUMBER(3);
    EACH(j, 'j') {
        const double *v = ROW(0, j), *normal = ROW(2, j);
        double *out = ROW(4, j), weight = *ROW(1, j);
        EACH(k, 'r') out[k] = (v[k] - weight * normal[k]) * factor;
    }
}

LOOP(constraint_rates) {
    EACH(j, 'j') EACH(i, 'm') {
        ROW(4, j)[i] = dot(ROW(0, j) + i * SIZE('r'), ROW(1, j), SIZE('r')) + NUMBER(3) * ROW(2, j)[i];
    }
}

LOOP(gram) {
    ptrdiff_t r = SIZE('r');
    EACH(j, 'j') EACH(a, 'm') EACH(b, 'n') ROW(2, j)[a * b_end + b] = dot(ROW(0, j) + a * r, ROW(1, j) + b * r, r);
}

LOOP(solve_each) { EACH(j, 'j') *ROW(2, j) = *ROW(1, j) / *ROW(0, j); }

LOOP(largest) {
    /* Without their signs, doubles are ordered as their bits are, with NaN last. */
    uint64_t found = 0, bits;
    EACH(k, 'n') {
        memcpy(&bits, ALL(0) + k, sizeof bits);
        found = bits << 1 > found ? bits << 1 : found;
    }
    found >>= 1;
    memcpy(ALL(1), &found, sizeof found);
}

LOOP(largest_product) {
    double found = -INFINITY;
    EACH(k, 'r') found = larger(ALL(0)[k] * ALL(1)[k], found);
    NUMBER(2) = found;
}

LOOP(distance) {
    const double *a = ALL(0), *b = ALL(1);
    SUM(NUMBER(2), SIZE('n'), (a[k] - b[k]) * (a[k] - b[k]));
    NUMBER(2) = sqrt(NUMBER(2));
}

LOOP(inner) { NUMBER(2) = dot(ALL(0), ALL(1), SIZE('n')); }

LOOP(affine) {
    const double *gains = ALL(1), *offsets = ALL(2);
    EACH(j, 'j') {
        const double *x = ROW(0, j);
        double *out = ROW(3, j);
        EACH(k, 'r') out[k] = x[k] * gains[k] + offsets[k];
    }
}

LOOP(centred) {
    double *mean = ALL(1);
    EACH(k, 'r') mean[k] = 0;
    EACH(j, 'j') EACH(k, 'r') mean[k] += ROW(0, j)[k];
    EACH(k, 'r') mean[k] /= SIZE('j');
    EACH(j, 'j') {
        const double *x = ROW(0, j);
        double *out = ROW(2, j);
        EACH(k, 'r') out[k] = x[k] - mean[k];
    }
}

LOOP(quadric) {
    const double *slope = ALL(2);
    EACH(j, 'j') {
        const double *x = ROW(0, j), *bent = ROW(1, j);
        double *normal = ROW(5, j), value;
        SUM(value, SIZE('r'), x[k] * (bent[k] / 2 + slope[k]));
        *ROW(4, j) = value + NUMBER(3);
        EACH(k, 'r') normal[k] = bent[k] + slope[k];
    }
}

LOOP(diagonal_quadric_values) {
    const double *curvature = ALL(1), *slope = ALL(2);
    EACH(j, 'j') {
        const double *x = ROW(0, j);
        SUM(*ROW(4, j), SIZE('r'), x[k] * (x[k] * curvature[k] / 2 + slope[k]));
        *ROW(4, j) += NUMBER(3);
    }
}

LOOP(squared_lengths) {
    ptrdiff_t r = SIZE('r');
    EACH(j, 'j') EACH(i, 'm') ROW(1, j)[i] = dot(ROW(0, j) + i * r, ROW(0, j) + i * r, r);
}

LOOP(weighted_squares) {
    const double *weights = ALL(1);
    EACH(j, 'j') EACH(i, 'm') {
        const double *row = ROW(0, j) + i * SIZE('r');
        SUM(ROW(2, j)[i], SIZE('r'), row[k] * row[k] * weights[k]);
    }
}

LOOP(least_share) {
    double found = INFINITY;
    EACH(j, 'j') found = smaller(*ROW(0, j) / *ROW(1, j), found);
    NUMBER(2) = found;
}

LOOP(mean_square) {
    const double *gains = ALL(0), *offsets = ALL(1), *mean = ALL(2), *variances = ALL(3);
    double total = 0;
    EACH(k, 'r') {
        double at_mean = gains[k] * mean[k] + offsets[k];
        total += at_mean * at_mean + gains[k] * gains[k] * variances[k];
    }
    NUMBER(4) = total;
}

LOOP(extent) {
    double scatter = 0;
    EACH(i, 'm') {
        double least = INFINITY, most = -INFINITY, mean = 0;
        EACH(j, 'j') least = smaller(ROW(0, j)[i], least), most = larger(ROW(0, j)[i], most), mean += ROW(0, j)[i];
        mean /= SIZE('j');
        EACH(j, 'j') scatter += (ROW(0, j)[i] - mean) * (ROW(0, j)[i] - mean);
        ALL(1)[i] = least, ALL(2)[i] = most;
    }
    NUMBER(3) = scatter / SIZE('j');
}

LOOP(relative_drift) { EACH(j, 'j') *ROW(2, j) = sqrt(fabs(*ROW(1, j) * (*ROW(1, j) / *ROW(0, j)))); }

LOOP(rounding_errors) {
    const double *variances = ALL(2), *blur = ALL(5);
    double blurred, typical = *ALL(6);
    SUM(blurred, SIZE('r'), blur[k] * blur[k] * variances[k]);
    double noise = DBL_EPSILON * (*ALL(4) + NUMBER(3)) + sqrt(blurred);
    EACH(j, 'j') {
        double schur = *ROW(0, j), square = *ROW(1, j);
        double error = noise * (sqrt(square / schur) + typical * typical / square) + DBL_EPSILON;
        *ROW(7, j) = schur > 0 && schur < INFINITY && error >= 0 ? error : INFINITY;
    }
}

LOOP(residual) {
    ptrdiff_t r = SIZE('r');
    double speed = NUMBER(6), decay = NUMBER(7);
    EACH(j, 'j') {
        const double *given = ROW(0, j), *drive = ROW(2, j), *reaction = ROW(4, j);
        double *out = ALL(8) + j * r, multiplier = *ROW(1, j);
        EACH(k, 'r') out[k] = given[k] - (drive[k] - multiplier * reaction[k]) * speed;
        ALL(8)[j_end * r + j] = dot(ROW(3, j), given, r) + decay * *ROW(5, j);
    }
}

LOOP(border_solution) {
    ptrdiff_t r = SIZE('r');
    double cj = NUMBER(4), step = 1 / cj;
    EACH(j, 'j') {
        const double *right = ALL(0) + j * r, *reaction = ROW(2, j);
        double target = ALL(0)[j_end * r + j] / (cj + NUMBER(6));
        double *out = ALL(7) + j * r, weight = (dot(ROW(1, j), right, r) * step - target) / *ROW(3, j);
        EACH(k, 'r') out[k] = right[k] * step - weight * reaction[k];
        ALL(7)[j_end * r + j] = weight * (cj / NUMBER(5));
    }
}

LOOP(quadric_velocity) {
    ptrdiff_t count = SIZE('j'), r = SIZE('r'), n = count * r;
    const double *gains = ALL(2), *offsets = ALL(3), *slope = ALL(4);
    /* The descents and then the normals, the same times C, C itself, and the mean. */
    double *rows = calloc(4 * n + r * r + r, sizeof(double)), least = INFINITY;
    NUMBER(9) = NAN;
    if (!rows) return;
    double *images = rows + 2 * n, *covariance = rows + 4 * n, *mean = covariance + r * r;
    EACH(j, 'j') EACH(k, 'r') mean[k] += ROW(0, j)[k];
    EACH(k, 'r') mean[k] /= count;
    EACH(j, 'j') {
        const double *x = ROW(0, j), *bent = ROW(1, j);
        EACH(k, 'r') images[j * r + k] = x[k] - mean[k];
        EACH(k, 'r') rows[j * r + k] = x[k] * gains[k] + offsets[k];
        EACH(k, 'r') rows[n + j * r + k] = bent[k] + slope[k];
    }
    multiply((Product){images, images, 1, r, r, r, count, r, 1.0 / count, covariance});
    multiply((Product){rows, covariance, r, 1, r, 2 * count, r, r, 1.0, images});
    EACH(k, 'r') mean[k] = covariance[k * (r + 1)];
    EACH(j, 'j') {
        const double *x = ROW(0, j), *normal = rows + n + j * r, *drive = images + j * r, *reaction = drive + n;
        double value = dot(x, ROW(1, j), r) / 2 + dot(x, slope, r) + NUMBER(5), schur = dot(normal, reaction, r), terms;
        double multiplier = (dot(normal, drive, r) + NUMBER(7) * value) / schur, speed = NUMBER(6), *out = ROW(8, j);
        SUM(terms, r, normal[k] * normal[k] * mean[k]);
        least = smaller(schur / terms, least);
        EACH(k, 'r') out[k] = (drive[k] - multiplier * reaction[k]) * speed;
    }
    NUMBER(9) = least;
    free(rows);
}

/* The columns that Cholesky's method works on together. Their sums fit in the registers. */
#define STRIP 16

/* Overwrite the upper triangle of a matrix with its factor U, and its next column b with the solution of Uᵀy = b. */
static inline ALWAYS_INLINE int cholesky(double *matrix, ptrdiff_t size, ptrdiff_t down) {
    for (ptrdiff_t i = 0; i < size; i++) {
        double *row = matrix + i * down, scale = 0;
        for (ptrdiff_t first = i; first <= size; first += STRIP) {
            double sums[STRIP];
            for (int n = 0; n < STRIP; n++) sums[n] = row[first + n];
            for (const double *above = matrix; above < row; above += down)
                for (int n = 0; n < STRIP; n++) sums[n] -= above[i] * above[first + n];
            if (first == i) {
                if (!(sums[0] > 0)) return 0;
                scale = 1 / sqrt(sums[0]);
            }
            for (int n = 0; n < STRIP; n++) row[first + n] = scale * sums[n];
        }
    }
    return 1;
}

VECTORISED static int vectorised_cholesky(double *matrix, ptrdiff_t size, ptrdiff_t down) {
    return cholesky(matrix, size, down);
}

static int own_rows_come_first(const Operands *o) { return SIZE('m') <= SIZE('r'); }

LOOP(held_solution) {
    ptrdiff_t count = SIZE('r'), *index = malloc(count * sizeof *index);
    double *matrix = malloc((count + 1) * (count + STRIP) * sizeof *matrix);
    EACH(j, 'j') {
        const double *right = ROW(2, j), *held = ROW(3, j);
        double *out = ROW(4, j);
        EACH(k, 'r') out[k] = index && matrix ? 0 : NAN;
        if (!index || !matrix) continue;
        ptrdiff_t size = 0;
        EACH(k, 'r') index[size] = k, size += held[k] != 0;
        ptrdiff_t down = size + STRIP;
        for (ptrdiff_t i = 0; i < size; i++) {
            const double *source = (index[i] < SIZE('m') ? ROW(1, j) : ALL(0)) + index[i] * count;
            double *row = matrix + i * down;
            for (ptrdiff_t k = i; k < size; k++) row[k] = source[index[k]];
            memset(row + size, 0, STRIP * sizeof *row);
            row[size] = right[index[i]];
        }
        int definite = has_vectors() ? vectorised_cholesky(matrix, size, down) : cholesky(matrix, size, down);
        double *solution = matrix + size * down;
        for (ptrdiff_t i = size - 1; i >= 0; i--) {
            const double *row = matrix + i * down;
            solution[i] = definite ? (row[size] - dot(row + i + 1, solution + i + 1, size - i - 1)) / row[i] : NAN;
            out[index[i]] = solution[i];
        }
    }
    free(index), free(matrix);
}

const Loop LOOPS[] = {
    {"held_solution", "rr,jmr,jr,jr>jr", held_solution, own_rows_come_first},
    {"quadric_velocity", "jr,jr,r,r,r,.,.,.>jr,.", quadric_velocity, is_small_product},
    {"times_square", "jr,rr>jr", times_square, is_small_product},
    {"times_each", "kmr,rr>kmr", times_each, is_small_product},
    {"mean_outer_product", "jr>rr", mean_outer_product, is_small_product},
    {"along", "jmr,jr>jm", along},
    {"combine", "jm,jmr>jr", combine},
    {"velocity", "jr,j1,j1r,.>jr", velocity},
    {"constraint_rates", "jmr,jr,jm,.>jm", constraint_rates},
    {"gram", "jmr,jnr>jmn", gram},
    {"solve_each", "j11,j1>j1", solve_each},
    {"largest", "*>.", largest},
    {"largest_product", "r,r>.", largest_product},
    {"distance", "*,*>.", distance},
    {"inner", "*,*>.", inner},
    {"affine", "jr,r,r>jr", affine},
    {"centred", "jr>r,jr", centred},
    {"quadric", "jr,jr,r,.>j1,j1r", quadric},
    {"diagonal_quadric_values", "jr,r,r,.>j1", diagonal_quadric_values},
    {"squared_lengths", "jmr>jm", squared_lengths},
    {"weighted_squares", "jmr,r>jm", weighted_squares},
    {"least_share", "j11,j1>.", least_share},
    {"mean_square", "r,r,r,r>.", mean_square},
    {"extent", "jm>m,m,.", extent},
    {"relative_drift", "j11,j1>j", relative_drift},
    {"rounding_errors", "j11,j1,r,.,1,1r,1>j", rounding_errors},
    {"residual", "jr,j1,jr,j1r,j1r,j1,.,.,!>", residual},
    {"border_solution", "z,j1r,j1r,j11,.,.,.,!>", border_solution},
    {NULL},
};
