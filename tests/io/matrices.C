// Writes matrices.root, with ROOT's own classes: root -l -b -q matrices.C
#include <TFile.h>
#include <TMatrixD.h>
#include <TMatrixDSym.h>
#include <TMatrixF.h>
#include <TMatrixFSym.h>
#include <TVectorD.h>

void matrices() {
  const double values[] = {4, 1, 0.5, 1, 2, -0.25, 0.5, -0.25, 1}, means[] = {0.5, 0, -1};
  TFile file("matrices.root", "RECREATE");
  TMatrixD full(3, 3, values);
  TMatrixDSym symmetric(3, values);
  full.Write("full");
  symmetric.Write("symmetric");
  TMatrixF(full).Write("full_float");
  TMatrixFSym(symmetric).Write("symmetric_float");
  TVectorD(3, means).Write("mean");
}
