/* Products of a sparse matrix, stored by rows, with a block of vectors, also stored by rows.

   SciPy's own loop handles one column at a time. These take up to eight numbers of a row at once,
   with the width known to the compiler, which is two to four times quicker. See products.py. */

#include <stddef.h>

#ifndef VALUE
#define VALUE double /* of the matrix; the vectors and the sums are always double */
#endif
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    int rows;
    const int *starts, *columns;
    const VALUE *values; /* pairs of real and imaginary parts, if the matrix is complex */
} Matrix;

/* Each function takes `width` doubles of every row of x and y, whose rows are `stride` apart. */

INLINE void times_real(Matrix A, const double *restrict x, double *restrict y, size_t stride,
                       const int width)
{
    for (int i = 0; i < A.rows; i++) {
        double even[8] = {0}, odd[8] = {0}; /* two sums, so that neither waits for the other */
        int k = A.starts[i];
        for (; k + 1 < A.starts[i + 1]; k += 2) {
            const double *a = x + A.columns[k] * stride, *b = x + A.columns[k + 1] * stride;
#pragma omp simd
            for (int j = 0; j < width; j++) {
                even[j] += A.values[k] * a[j];
                odd[j] += A.values[k + 1] * b[j];
            }
        }
        if (k < A.starts[i + 1])
            for (int j = 0; j < width; j++) even[j] += A.values[k] * x[A.columns[k] * stride + j];
        for (int j = 0; j < width; j++) y[i * stride + j] = even[j] + odd[j];
    }
}

INLINE void times_complex(Matrix A, const double *restrict x, double *restrict y, size_t stride,
                          const int width)
{
    for (int i = 0; i < A.rows; i++) {
        double by_real[8] = {0}, by_imaginary[8] = {0};
        for (size_t k = A.starts[i]; k < (size_t)A.starts[i + 1]; k++) {
            const double *a = x + A.columns[k] * stride;
#pragma omp simd
            for (int j = 0; j < width; j++) {
                by_real[j] += A.values[2 * k] * a[j];
                by_imaginary[j] += A.values[2 * k + 1] * a[j];
            }
        }
        for (int j = 0; j + 1 < width; j += 2) {
            y[i * stride + j] = by_real[j] - by_imaginary[j + 1];
            y[i * stride + j + 1] = by_real[j + 1] + by_imaginary[j];
        }
    }
}

INLINE void add_adjoint(Matrix A, const double *restrict x, double *restrict y, size_t stride,
                        const int width, const int is_complex)
{
    for (int i = 0; i < A.rows; i++) {
        double row[8], turned[8] = {0}; /* x, and −i times it */
        for (int j = 0; j < width; j++) row[j] = x[i * stride + j];
        for (int j = 0; is_complex && j + 1 < width; j += 2) {
            turned[j] = row[j + 1];
            turned[j + 1] = -row[j];
        }
        for (size_t k = A.starts[i]; k < (size_t)A.starts[i + 1]; k++) {
            double *sum = y + A.columns[k] * stride;
#pragma omp simd
            for (int j = 0; j < width; j++)
                sum[j] += is_complex ? A.values[2 * k] * row[j] + A.values[2 * k + 1] * turned[j]
                                     : A.values[k] * row[j];
        }
    }
}

INLINE void panel(Matrix A, const double *x, double *y, size_t stride, int is_complex, int adjoint,
                  const int width)
{
    if (adjoint && is_complex) add_adjoint(A, x, y, stride, width, 1);
    else if (adjoint) add_adjoint(A, x, y, stride, width, 0);
    else if (is_complex) times_complex(A, x, y, stride, width);
    else times_real(A, x, y, stride, width);
}

/* y = A x, or y += Aᴴ x. A row of either block has `stride` doubles: one, or an even number. */
void product(int rows, const int *starts, const int *columns, const VALUE *values, const double *x,
             double *y, size_t stride, int is_complex, int adjoint)
{
    Matrix A = {rows, starts, columns, values};
    for (size_t first = 0; first < stride; first += 8) {
        const double *from = x + first;
        double *to = y + first;
        switch (stride - first) {
        case 1: panel(A, from, to, stride, 0, adjoint, 1); break;
        case 2: panel(A, from, to, stride, is_complex, adjoint, 2); break;
        case 4: panel(A, from, to, stride, is_complex, adjoint, 4); break;
        case 6: panel(A, from, to, stride, is_complex, adjoint, 6); break;
        default: panel(A, from, to, stride, is_complex, adjoint, 8);
        }
    }
}
