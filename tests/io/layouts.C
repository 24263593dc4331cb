// Writes layouts.root, with branches that uproot can read but not write:  root -b -q layouts.C
// Event i has i % 3 objects, and every value is a plain formula, which test_layouts.py repeats.
#include <vector>

#include "Math/Vector4D.h"
#include "TClonesArray.h"
#include "TFile.h"
#include "TLorentzVector.h"
#include "TTree.h"

void layouts() {
  TFile file("layouts.root", "recreate");
  ROOT::Math::PxPyPzEVector split, dotted;
  TLorentzVector whole;
  ROOT::Math::PtEtaPhiMVector polar;
  std::vector<ROOT::Math::PxPyPzEVector> jets;
  TClonesArray clones("TLorentzVector");
  std::vector<std::vector<double>> nested;
  struct { double pair[2]; int k; } leaves;
  struct { int size; float items[2]; } ragged;
  int n;
  float grid[2][2], renamed;
  Double32_t packed, packed_list[2];

  TTree tree("events", "");
  tree.Branch("split", &split, 32000, 99);
  tree.Branch("dotted.", &dotted, 32000, 99);
  tree.Branch("whole", &whole, 32000, 0);
  tree.Branch("polar", &polar);
  tree.Branch("jets", &jets);
  tree.Branch("clones", &clones);
  tree.Branch("nested", &nested);
  tree.Branch("leaves", &leaves, "pair[2]/D:k/I");
  tree.Branch("ragged", &ragged, "size/I:items[size]/F");
  tree.Branch("n", &n);
  tree.Branch("grid", grid, "grid[n][2]/F");
  tree.Branch("renamed", &renamed, "leaf/F");
  tree.Branch("packed", &packed, "packed/d[0,4,32]");
  tree.Branch("packed_list", packed_list, "packed_list[n]/d[0,4,32]");
  tree.SetAlias("twice", "2*n");
  tree.SetAlias("loop", "loop+1");
  TTree weighted("weighted", "");
  weighted.Branch("n", &n);
  weighted.SetWeight(0.25);

  for (int i = 0; i < 4; i++) {
    split.SetPxPyPzE(3 * i, 4 * i, 0, 13 * i);
    dotted = 2 * split;
    whole.SetXYZT(9 * i, 12 * i, 0, 39 * i);
    polar.SetCoordinates(i, 0, 0, 0);
    leaves = {{1. * i, -1. * i}, 10 * i};
    renamed = i;
    packed = i + 1;
    ragged.size = n = i % 3;
    jets.clear(), clones.Clear(), nested.clear();
    for (int j = 0; j < n; j++) {
      jets.emplace_back(3 * (i + j), 4 * (i + j), 0, 50);
      new (clones[j]) TLorentzVector(3 * (i + j), 4 * (i + j), 0, 50);
      nested.emplace_back(j, i);
      grid[j][0] = ragged.items[j] = i, grid[j][1] = j;
      packed_list[j] = 4;
    }
    tree.Fill(), weighted.Fill();
  }
  tree.Write(), weighted.Write();
}
