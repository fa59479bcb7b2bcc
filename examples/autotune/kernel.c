/* A tiled matrix product, timed. TILE and UNROLL come from the compiler's command line. */
#include <stdio.h>
#include <time.h>

#define N 256
#define PRAGMA(text) _Pragma(#text)
#define UNROLLED(times) PRAGMA(GCC unroll times)
#define END(start) ((start) + TILE < N ? (start) + TILE : N)

static double a[N][N], b[N][N], c[N][N];

static void multiply(void) {
    for (int k0 = 0; k0 < N; k0 += TILE)
        for (int j0 = 0; j0 < N; j0 += TILE)
            for (int i = 0; i < N; i++)
                for (int k = k0; k < END(k0); k++) {
                    int end = END(j0);
                    UNROLLED(UNROLL)
                    for (int j = j0; j < end; j++) c[i][j] += a[i][k] * b[k][j];
                }
}

int main(void) {
    const int repeats = 3;
    double best = 1e9;
    for (int i = 0; i < N; i++)
        for (int j = 0; j < N; j++) a[i][j] = i + 1, b[i][j] = j + 1;
    for (int r = 0; r < repeats; r++) {
        clock_t start = clock();
        multiply();
        double taken = (double)(clock() - start) / CLOCKS_PER_SEC;
        if (taken < best) best = taken;
    }
    for (int i = 0; i < N; i++)
        for (int j = 0; j < N; j++)
            if (c[i][j] != (double)repeats * N * (i + 1) * (j + 1)) return 1; /* fast but wrong is a failure */
    printf("%.3f\n", 1000 * best);
    return 0;
}
