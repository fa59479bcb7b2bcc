/* Heat shed by a straight cooling fin whose thickness falls as (1 - s/length)^taper from base to tip.
 *
 * A uniform slice turns the conductance Y of what lies beyond it into (Y + a) / (b Y + 1), so a run of slices is a
 * product of 2x2 matrices. Each rank multiplies those of its own stretch, and rank 0 joins the stretches.
 */
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

static double setting(FILE *deck, const char *name) {
    char format[64];
    double value;
    snprintf(format, sizeof format, " %s = %%lf%%*[^\n]", name);
    if (!deck || fscanf(deck, format, &value) != 1) {
        fprintf(stderr, "cannot read %s from the deck\n", name);
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
    return value;
}

int main(int argc, char **argv) {
    int rank, size;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);

    FILE *deck = argc > 1 ? fopen(argv[1], "r") : NULL;
    double length = setting(deck, "length"), taper = setting(deck, "taper"), area = setting(deck, "area");
    double k = setting(deck, "conductivity"), h = setting(deck, "film");
    long slices = setting(deck, "slices");

    double m[4] = {1, 0, 0, 1};
    for (long i = slices * rank / size; i < slices * (rank + 1) / size; i++) { /* from the tip */
        double thickness = area * (taper + 1) / length * pow((i + 0.5) / slices, taper);
        double endless = sqrt(2 * h * k * thickness), share = tanh(2 * h * length / slices / endless);
        double a = endless * share, b = share / endless, scale = b * m[1] + m[3];
        double next[4] = {m[0] + a * m[2], m[1] + a * m[3], b * m[0] + m[2], scale};
        for (int j = 0; j < 4; j++) m[j] = next[j] / scale;
    }

    double(*all)[4] = malloc(size * sizeof *all);
    MPI_Gather(m, 4, MPI_DOUBLE, all, 4, MPI_DOUBLE, 0, MPI_COMM_WORLD);
    if (rank == 0) {
        double y = 0;
        for (int r = 0; r < size; r++) y = (all[r][0] * y + all[r][1]) / (all[r][2] * y + all[r][3]);
        printf("%ld slices on %d ranks\nconductance = %.15e W/(m K)\ndone\n", slices, size, y);
    }
    free(all);
    return MPI_Finalize();
}
