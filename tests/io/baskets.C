// Writes baskets.root, with each kind of branch in baskets of uneven sizes:  root -b -q baskets.C
// Every value is a plain formula of the entry i, which test_baskets.py repeats.
#include <string>
#include <vector>

#include "Math/Vector4D.h"
#include "TClonesArray.h"
#include "TFile.h"
#include "TLorentzVector.h"
#include "TTree.h"
#include "TVector2.h"

void baskets() {
  TFile file("baskets.root", "recreate");
  int n;
  float list[2];
  Double32_t packed;
  struct { float grid[2][2]; int k; } leaves;
  std::string text;
  std::vector<float> vector;
  std::vector<std::vector<double>> nested;
  TLorentzVector whole;
  TVector2 plane;
  ROOT::Math::PxPyPzEVector split;
  std::vector<ROOT::Math::PxPyPzEVector> jets;
  TClonesArray clones("TLorentzVector");

  TTree tree("events", "");
  tree.Branch("n", &n);
  tree.Branch("list", list, "list[n]/F");
  tree.Branch("packed", &packed, "packed/d[0,16,4]");
  tree.Branch("leaves", &leaves, "grid[2][2]/F:k/I");
  tree.Branch("text", &text);
  tree.Branch("vector", &vector);
  tree.Branch("nested", &nested);
  tree.Branch("whole", &whole);
  tree.Branch("plane", &plane);
  tree.Branch("tagged", &whole, 32000, 0);  // each entry starts with the name of the class
  tree.Branch("split", &split);
  tree.Branch("jets", &jets);
  tree.Branch("clones", &clones);

  for (int i = 0; i < 8; i++) {
    n = i % 3;
    packed = i;
    leaves = {{{0, 0}, {float(i), 0}}, i};
    text = i % 2 ? "odd" : "even";
    whole.SetXYZT(3 * i, 4 * i, 0, 13 * i);
    plane.Set(3. * i, 4. * i);
    split.SetPxPyPzE(3 * i, 4 * i, 0, 13 * i);
    vector.clear(), nested.clear(), jets.clear(), clones.Clear();
    for (int j = 0; j < n; j++) {
      list[j] = i;
      vector.push_back(i);
      nested.emplace_back(1, i);
      jets.push_back(split);
      new (clones[j]) TLorentzVector(whole);
    }
    tree.Fill();
    if (i == 1 || i == 2 || i == 3 || i == 6) tree.FlushBaskets();
  }
  tree.Write();
}
